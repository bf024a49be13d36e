import codecs
import ipaddress
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bestqosd.config import Import, load_config, load_rules
from bestqosd.config.prefixes import parse_range
from bestqosd.protocol.settings import CongestionSettings, LinkSettings
from bestqosd.routing.choice import Requirement
from bestqosd.routing.traffic import EVERYTHING, tagged
from bestqosd.routing.weights import Metric, loss_weight

SECRET = "c2l4dGVlbiBieXRlcyBvciBtb3JlIG9mIGtleQ=="
OPEN = '[router]\nid = "a"\nauthentication = "none"\n'
FULL = """\
[router]
id = "zürich"
prefixes = ["10.255.0.1", "FD00:0::1/128", "10.255.0.1/32"]
metrics = ["loss", "delay", "cost"]
topology = "Full"
hello = "100ms"
socket = "control.sock"

[interface.eth1]
delay = "4 ms"
bandwidth = "10G"
cost = 7
loss = "0.01%"
allow = "not guest"

[interface."eth2.100"]
delay = "measure"

[interface.eth3]
role = "edge"
trust_dscp = false

[[key]]
id = 1
file = "key"

[[tag]]
name = "guest"
id = 2
match = "IP.src in 10.9.0.0/16"

[[tag]]
name = "finance"
id = 0

[[class]]
name = "default"
prefer = "cost"

[[class]]
name = "voice"
match = "IP.dscp == EF"
max_delay = "30ms"
fallback = "refuse"
priority = true

[congestion]
critical = "90%"

[http]
listen = "[::1]:8080"
"""


@pytest.fixture
def save(tmp_path):
    def save(content, name="bestqosd.toml"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        path.chmod(0o600)
        return path

    save(SECRET + "\n", "key")
    return save


def test_every_section_reaches_the_config(save, tmp_path):
    config = load_config(save(FULL))
    settings = config.settings
    assert config.prefixes == ("10.255.0.1/32", "fd00::1/128")
    assert (settings.id, settings.full_topology, settings.hello_s, settings.dead_s) == (
        "zürich",
        True,
        0.1,
        0.4,
    )
    assert settings.metrics == (Metric.DELAY, Metric.COST, Metric.LOSS)
    no_guests = EVERYTHING & ~tagged(2)
    assert settings.links == {
        "eth1": LinkSettings(4000, 10_000_000, 7, 0, loss_weight(1e-4), no_guests),
        "eth2.100": LinkSettings(delay_us=None),
    }
    assert (settings.tags, settings.matched_tags) == ({"guest": 2, "finance": 0}, 0b100)
    assert [(entry.name, entry.requirement, entry.deflect) for entry in settings.classes] == [
        ("voice", Requirement(((Metric.DELAY, 30_000),), Metric.DELAY, refuse=True), False),
        ("default", Requirement(prefer=Metric.COST), True),
    ]
    assert settings.congestion == CongestionSettings(critical=0.9)
    assert settings.keys == {1: SECRET.encode()}
    assert (config.classifier.edges, config.classifier.guards["eth1"]) == ({"eth3": False}, no_guests)
    assert config.matches == {"voice": "IP.dscp == EF"}
    assert (config.socket, config.http, config.warnings) == (tmp_path / "control.sock", ("::1", 8080), ())
    assert SECRET not in repr(config)


def test_the_defaults_need_only_an_id_and_a_word_on_authentication(save):
    config = load_config(save(OPEN))
    assert (config.http, config.settings.congestion, config.imports) == (None, None, ())
    assert config.state == Path("/run/bestqosd/state.json")
    assert [entry.name for entry in config.classifier.classes] == ["default"]
    assert load_config(save(OPEN + "[http]")).http == ("127.0.0.1", 9464)


def test_a_class_prefers_a_metric_that_is_in_use_unless_told(save):
    config = load_config(save(OPEN + 'metrics = "cost, jitter"'))
    assert config.settings.classes[0].requirement.prefer is Metric.COST


def test_relay_tables_use_delay_and_cost_alone(save):
    assert load_config(save(OPEN + 'tables = "relay"')).settings.metrics == (Metric.DELAY, Metric.COST)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_a_file_reads_the_same_however_it_was_saved(save, encoding, ending):
    clean = load_config(save(FULL))
    assert load_config(save(FULL.replace("\n", ending).encode(encoding))) == clean


@pytest.mark.parametrize(
    "content",
    [SECRET.encode(), f"{SECRET}\r\n".encode("utf-16"), codecs.BOM_UTF8 + f"{SECRET} \n\n".encode()],
)
def test_a_typed_key_is_the_same_however_it_was_saved(save, content):
    save(content, "key")
    assert load_config(save(FULL)).settings.keys == {1: SECRET.encode()}


def test_a_binary_key_is_taken_whole(save):
    key = b"\n" + bytes(range(200, 230)) + b"\n"
    save(key, "key")
    assert load_config(save(FULL)).settings.keys == {1: key}


def test_a_changed_key_makes_a_different_config(save):
    before = load_config(save(FULL))
    save(SECRET.upper(), "key")
    assert load_config(save(FULL)) != before


def test_a_key_that_anyone_can_read_is_a_warning(save, tmp_path):
    (tmp_path / "key").chmod(0o644)
    (warning,) = load_config(save(FULL)).warnings
    assert ":25: key.file: any user can read" in warning


def test_a_policy_comes_from_a_fragment_or_from_a_configuration_whose_keys_are_elsewhere(save, tmp_path):
    (tmp_path / "key").unlink()
    fragment = FULL[FULL.index("[[tag]]") : FULL.index("[http]")]
    policy = load_rules(save(fragment))
    assert policy == load_rules(save(FULL))
    assert ([entry.name for entry in policy.classes], list(policy.tag_rules)) == (["voice", "default"], [2])


@pytest.mark.parametrize(
    ("written", "lengths"),
    [
        ("", [8]),
        ("+", range(8, 33)),
        (" le 10", [8, 9, 10]),
        (" ge 31", [31, 32]),
        (" le 17 GE 16", [16, 17]),
        ("{9, 10}", [9, 10]),
    ],
)
def test_filters_read_as_in_frr_and_bird(written, lengths):
    rule = Import(frozenset(), (parse_range(f"10.0.0.0/8{written}"),))
    assert [length for length in range(7, 33) if rule.admits(f"10.0.0.0/{length}")] == list(lengths)


networks = st.one_of(
    st.builds(
        lambda top, length, kind=kind, bits=bits: kind((top << (bits - 3), length), strict=False),
        st.integers(0, 7),
        st.integers(0, 5),
    )
    for kind, bits in ((ipaddress.IPv4Network, 32), (ipaddress.IPv6Network, 128))
)


@given(networks, networks)
def test_a_filter_agrees_with_ipaddress_on_what_lies_inside(outer, inner):
    rule = Import(frozenset(), (parse_range(f"{outer}+"),))
    assert rule.admits(str(inner)) == (outer.version == inner.version and inner.subnet_of(outer))


def test_reading_a_configuration_loads_no_heavy_library(save):
    code = "import sys, bestqosd.config as c; c.load_config(sys.argv[1]); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code, save(FULL)], text=True).split()
    assert not {"scapy", "networkx", "rich", "typer", "yaml", "prometheus_client"} & set(loaded)


@pytest.mark.parametrize(
    ("allow", "admitted"),
    [("not guest and (hr -> encrypted)", 0), ("guest or hr", tagged(2)), ("hr or not hr", EVERYTHING)],
    ids=range(3),
)
def test_a_tag_that_is_not_defined_yet_warns_and_cannot_leak(save, allow, admitted):
    config = load_config(save(FULL.replace("not guest", allow)))
    assert config.settings.links["eth1"].policy == admitted
    assert ":14: interface.eth1.allow: no [[tag]] defines hr" in config.warnings[0]


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ("", ("normal", False, True)),
        ("priority = true", ("realtime", False, False)),
        ('priority = true\nqueue = "normal"', ("normal", False, False)),
        ('queue = "Bulk"\nspread = true', ("bulk", True, False)),
    ],
)
def test_a_class_has_a_queue_and_does_not_step_aside_if_it_spreads(tmp_path, keys, expected):
    (tmp_path / "a.toml").write_text(f'{OPEN}[congestion]\n[[class]]\nname = "default"\n{keys}\n')
    (one,) = load_config(tmp_path / "a.toml").settings.classes
    assert (one.queue.word, one.spread, one.deflect) == expected


def test_a_duplicated_class_does_not_step_aside(tmp_path):
    (tmp_path / "a.toml").write_text(f'{OPEN}[congestion]\n[[class]]\nname = "default"\nduplicate = true\n')
    (one,) = load_config(tmp_path / "a.toml").settings.classes
    assert (one.duplicate, one.deflect) == (True, False)
