from ipaddress import ip_network

import pytest

from bestqosd.config import load_config
from bestqosd.protocol.settings import NamedNeighbors


def loaded(directory, sections):
    (directory / "r.toml").write_text(f'[router]\nid = "a"\nauthentication = "none"\n{sections}')
    return load_config(directory / "r.toml")


def test_a_full_name_beats_a_pattern_and_the_first_pattern_beats_later_ones(tmp_path):
    sections = """
        [interface]
        "wg[0-3]" = { cost = 1 }
        "wg-lan?" = { role = "edge" }
        "wg*" = { cost = 2 }
        "*" = { cost = 3 }
        wg2 = { cost = 4 }
        wg7 = { role = "edge" }
    """
    config = loaded(tmp_path, sections)
    names = [
        "wg0",
        "wg2",
        "wg4",
        "wg",
        "WG0",
        "wg7",
        "wg-lan1",
        "wg-lan10",
        "lo",
        "bestqos0",
        "w\udcff",
        "wg*",
    ]
    costs = [link and link.cost for link in map(config.settings.link, names)]
    assert costs == [1, 4, 2, 2, 3, None, None, 2, None, None, None, None]
    assert list(filter(config.is_edge, names)) == ["wg7", "wg-lan1"]
    assert config.warnings == ()


@pytest.mark.parametrize(
    ("sections", "warning"),
    [
        ('[interface."w*"]\n[interface."wg?"]', ':5: interface.wg?: matches nothing, since "w*" comes first'),
        ('[interface."wg+"]', ":4: interface.wg+: the wildcard is *"),
        ('[interface."wg["]', ":4: interface.wg[: its brackets do not pair up"),
    ],
)
def test_a_section_that_is_legal_but_cannot_be_meant_is_a_warning(tmp_path, sections, warning):
    (found,) = loaded(tmp_path, sections).warnings
    assert warning in found


def test_a_name_with_brackets_still_names_the_interface_that_has_it(tmp_path):
    settings = loaded(tmp_path, '[interface."e[1]"]').settings
    assert settings.link("e[1]") and settings.sections.expand(settings.links, ["e[1]", "e2"]) == ["e[1]"]


def test_an_address_is_called_and_a_prefix_answered(tmp_path):
    neighbors = '["10.9.0.1", " 10.9.0.1/32", "FD00:0::1", "fe80::2", "10.9.1.0/24", "::/0"]'
    link = loaded(tmp_path, f"[interface.wg0]\nneighbors = {neighbors}").settings.link("wg0")
    prefixes = ip_network("10.9.1.0/24"), ip_network("::/0")
    assert link.neighbors == NamedNeighbors(("10.9.0.1", "fd00::1", "fe80::2"), prefixes)
    assert link.asks_for_udp


def test_the_kernel_backend_takes_named_neighbours_with_bare_labels(tmp_path):
    config = loaded(
        tmp_path, 'dataplane = "kernel"\n[interface.e]\nneighbors = "::2"\nencapsulation = "mpls"'
    )
    assert not config.settings.link("e").asks_for_udp


def test_only_the_section_that_an_interface_falls_under_shapes_it(tmp_path):
    sections = """
        [interface]
        "wg*" = { bandwidth = "19Mbit", shape = true }
        wg1 = { bandwidth = "5Mbit" }
        lan = { role = "edge", bandwidth = "1Gbit", shape = true }
        wan = { role = "edge", bandwidth = "1Gbit", shape = false }
    """
    config = loaded(tmp_path, sections)
    rates = list(map(config.shaped_kbps, ("wg0", "wg1", "lan", "wan", "other")))
    assert rates == [19_000, None, 1_000_000, None, None]


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ("", (0.3, 0.05)),
        ('detect = "10ms"\nlossy = "0.5%"', (0.01, 0.005)),
        ('detect = "60 s"\nlossy = "off"', (60, 0)),
        ('detect = " Off"\nlossy = "100ppm"', (0, 0.0001)),
    ],
)
def test_silence_and_loss_are_watched_for_unless_turned_off(tmp_path, keys, expected):
    link = loaded(tmp_path, f"[interface.e]\n{keys}").settings.link("e")
    assert (link.detect_s, link.lossy) == pytest.approx(expected)
