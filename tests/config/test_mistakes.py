import os
import re

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from bestqosd.config import load_config
from bestqosd.errors import BestqosError

SECRET = "c2l4dGVlbiBieXRlcy/vciBtb3JlIG9mIGtleQ=="
HEAD = '[router]\nid = "a"\nauthentication = "none"\n'
VOICE = '[[class]]\nname = "voice"\nmatch = "UDP"\n'


def complaint(directory, text):
    path = directory / "r.toml"
    path.write_text(text)
    with pytest.raises(BestqosError) as caught:
        load_config(path)
    assert str(caught.value).startswith(str(path))
    return str(caught.value).removeprefix(str(path))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('helo = "1s"', ':4: router.helo: unknown key; did you mean "hello"?'),
        ("[interfaces.eth1]", ':4: interfaces: unknown section; did you mean "interface"?'),
        ('dataplane = "epbf"', ":4: router.dataplane: unknown value 'epbf'; did you mean \"ebpf\"?"),
        (
            'metrics = [\n"delay", # a, b\n"bandwith"]',
            ":6: router.metrics: 'bandwith' is not a metric; did you",
        ),
        ('default_route = "host"', ":4: router.default_route: unknown value 'host'"),
        ("route_metric = 0", ":4: router.route_metric: must be from 1 to 4294967295, not 0"),
        ("route_table = 255", ":4: router.route_table: 255 is the kernel's table of local addresses"),
        ("route_table = 2130000", ":4: router.route_table: bestqosd keeps 2130000 to 2134095"),
        ('summaries = ["10.77.0.1/16"]', ":4: router.summaries: 10.77.0.1/16 has host bits set"),
        (
            'source = ["10.0.0.1/32"]',
            ":4: router.source: '10.0.0.1/32' is not an address ... leave out the length",
        ),
        ('source = "fe80::1"', ":4: router.source: fe80::1 is unspecified, link-local"),
        ("metrics = []", ":4: router.metrics: name at least one"),
        ("hello = 1", ":4: router.hello: '1' needs a unit"),
        ("hello = 1s", ":4: not valid TOML at column 10: ... go in quotes"),
        ("hello = \u201c1s\u201d", ":4: not valid TOML ... curly quotes"),
        ('id = "b"', ":4: not valid TOML ... given twice"),
        ('hello = "10ms"', ":4: router.hello: must be from 50ms to 60s, not 10ms"),
        ('hello = "3s"\ndead = "4s"', ":5: router.dead: must be at least two hellos, 6s"),
        ('grace = "1h"', ":4: router.grace: must be from 0us to 300s"),
        ("max_routes = -1", ":4: router.max_routes: must be from 0 to"),
        ("max_routes = true", ":4: router.max_routes: must be a whole number, not true"),
        ('originate_default = "yes"', ":4: router.originate_default: must be true or false, not text"),
        (
            'prefixes = ["::2",\n"10.0.0.1/24"]',
            ":5: router.prefixes: 10.0.0.1/24 has host bits set; write 10.0.0.0/24",
        ),
        ('prefixes = ["10.0.0/24"]', ":4: router.prefixes: '10.0.0/24' is not a prefix"),
        ('prefixes = ["fe80::/64"]', ":4: router.prefixes: fe80::/64 is link-local"),
        ('tables = "relay"\nmetrics = ["delay"]', ":5: router.metrics: ... needs both delay and cost"),
        (f'socket = "/{"x" * 120}"', ":4: router.socket: ... 107 bytes"),
        ('socket_group = "no such"', ":4: router.socket_group: this machine has no group"),
        ("[interface.eth1.100]", ':4: interface.eth1.100: ... [interface."eth1.100"]'),
        ('[interface]\nname = "eth1"', ":5: interface.name: ... [interface.eth1]"),
        ('[[interface]]\nname = "eth1"', ":4: interface: ... single brackets, such as [interface.eth1]"),
        ("[interface.eth1]\nshape = true", ":5: interface.eth1.shape: needs a bandwidth"),
        ('[interface.e]\nrole = "edge"\nshape = true', ":6: interface.e.shape: needs a bandwidth"),
        ('[interface.e]\nrole = "edge"\nbandwidth = "fast"', ":6: interface.e.bandwidth: "),
        ('[interface.eth1]\nbandwidth = "1Mbit"\nshape = "cake"', ":6: interface.eth1.shape: "),
        ("[interface.eth1]\npassive = true", ':5: interface.eth1.passive: ... role = "edge"'),
        ('router-id = "192.0.2.1"', ':4: router.router-id: ... did you mean "id"?'),
        ('prefixes = ["0.0.0.0"]', ":4: router.prefixes: ... write 0.0.0.0/0 for the default"),
        ('[interface."a\\nb"]', ":4: interface.'a\\nb': Linux names an interface"),
        ('[interface."wg[*"]', ":4: interface.wg[*: its brackets do not pair up"),
        ('[interface."wg[9-0]*"]', ":4: interface.wg[9-0]*: the range 9-0 runs backwards"),
        ('[interface."wg[^0]*"]', ":4: interface.wg[^0]*: write [!...]"),
        ('[interface."^wg.*$"]', ":4: interface.^wg.*$: a pattern is not a regular expression"),
        ('[interface."wg/*"]', ":4: interface.wg/*: Linux names an interface"),
        ('[interface."sixteen-letters-*"]', ":4: interface.sixteen-letters-*: ... 1 to 15 bytes"),
        ("[interface.'wg\\*']", ":4: interface.wg\\*: ... quotes or backslashes"),
        ("[interface.wg*]", ':4: not valid TOML ... a pattern goes in quotes, as in [interface."wg*"]'),
        (
            '[interface.wg0]\nneighbors = ["::2",\n"10.9.0"]',
            ":6: interface.wg0.neighbors: '10.9.0' is neither",
        ),
        ('[interface.wg0]\nneighbors = "10.9.0.2/24"', ":5: ... write 10.9.0.2 to call it, or 10.9.0.0/24"),
        ('[interface.wg0]\nneighbors = "10.9.0.2:51820"', ":5: interface.wg0.neighbors: ... is neither"),
        ('[interface.wg0]\nneighbors = "fe80::1%wg0"', ":5: interface.wg0.neighbors: ... needs no scope"),
        ('[interface.wg0]\nneighbors = "224.0.0.5"', ":5: interface.wg0.neighbors: 224.0.0.5 is multicast"),
        ('[interface.wg0]\nneighbors = "0.0.0.0"', ":5: interface.wg0.neighbors: 0.0.0.0 is multicast"),
        ("[interface.wg0]\nneighbors = []", ":5: interface.wg0.neighbors: is empty"),
        ('[interface.wg0]\nneighbours = "::2"', ':5: interface.wg0.neighbours: ... mean "neighbors"?'),
        ('[interface.wg0]\nencapsulation = "gre"', ":5: interface.wg0.encapsulation: unknown value 'gre'"),
        ('[interface.e]\nrole = "edge"\nneighbors = "::2"', ":6: interface.e.neighbors: describes a link"),
        (
            'dataplane = "kernel"\n[interface.e]\nneighbors = "::2"',
            ':6: interface.e.neighbors: ... use "ebpf"',
        ),
        (
            'dataplane = "kernel"\n[interface.e]\nencapsulation = "udp"',
            ":6: interface.e.encapsulation: means",
        ),
        ("port = 0", ":4: router.port: must be from 1 to 65535"),
        ("port = 6635", ":4: router.port: 6635 is the port of labelled packets"),
        ('include = "more.toml"', ":4: router.include: ... at the top of the file"),
        ('[interface.eth1]\ndelay = "measured"', ':5: interface.eth1.delay: ... did you mean "measure"?'),
        ('[interface.eth1]\ndelay = "measure"\nloss = "1%"', ":6: interface.eth1.loss: is measured"),
        ('[interface.eth1]\nrole = "edge"\nallow = "true"', ":6: interface.eth1.allow: describes a link"),
        ("[interface.eth1]\ntrust_dscp = false", ":5: interface.eth1.trust_dscp: applies only"),
        ("[interface.eth1]\ncost = 1e12", ":5: interface.eth1.cost: ... above the largest"),
        ('[interface]\neth1 = { allow = "not guest" }', ":5: interface.eth1.allow: ... no tags are defined"),
        ('[interface.e]\nallow = "not geust"\n[[tag]]\nname = "guest"\nid = 0', ":5: ... mean 'guest'?"),
        ('[class]\nname = "voice"', ":4: class: ... [[class]], in double brackets"),
        (VOICE + VOICE, ":8: class.name: another class is named 'voice'"),
        (VOICE + '[[class]]\nname = "video"', ":7: class.match: is required"),
        ('[[class]]\nname = "default"\nmatch = "UDP"', ":6: class.match: the default class takes"),
        ('[[class]]\nname = "x"\nmatch = "UDP.dprot == 5"', ":6: class.match: ... dport"),
        (VOICE + 'max_jitter = "1ms"', ":7: class.max_jitter: jitter is not among the metrics in use"),
        (VOICE + 'prefer = "loss"', ":7: class.prefer: loss is not among"),
        ('tables = "relay"\n' + VOICE + 'min_bandwidth = "1G"', ":8: class.min_bandwidth: ... (delay, cost)"),
        (VOICE + 'delay = "1ms"', ':7: class.delay: unknown key; did you mean "max_delay"?'),
        (VOICE + "priority = true\ndeflect = true", ":8: class.deflect: a priority class never"),
        ("".join(VOICE.replace("voice", f"c{n}") for n in range(64)), ":193: class: the limit is 64"),
        ('[[tag]]\nname = "a"\nid = 1\n[[tag]]\nname = "b"\nid = 1', ":9: tag.id: tag 'a' already has id 1"),
        ('[[tag]]\nname = "a"\nid = 8', ":6: tag.id: must be from 0 to 7"),
        ('[[tag]]\nname = "not"\nid = 0', ":5: tag.name: 'not' could not be written"),
        ('[[tag]]\nname = "a"\nid = 0\nmatch = "DNS"', ":7: tag.match: a tag can match only"),
        (VOICE + "spread = true\ndeflect = true", ":8: class.deflect: a class that spreads already"),
        (VOICE + 'queue = "real-time"', ":7: class.queue: unknown value 'real-time'; did you mean"),
        ('[interface.e]\ndetect = "9ms"', ':5: interface.e.detect: must be from 10ms to 60s, or "off"'),
        ('[interface.e]\ndetect = "61s"', ":5: interface.e.detect: must be from 10ms to 60s"),
        ("[interface.e]\ndetect = 30", ":5: interface.e.detect: '30' needs a unit"),
        ("[interface.e]\ndetect = false", ':5: interface.e.detect: write "off", or a value such as "30ms"'),
        ('[interface.e]\nbfd = "30ms"', ':5: interface.e.bfd: ... did you mean "detect"?'),
        ('[interface.e]\nrole = "edge"\ndetect = "30ms"', ":6: interface.e.detect: describes a link"),
        ('[interface.e]\nlossy = "0%"', ":5: interface.e.lossy: must be more than 0% and less than 100%"),
        ('[interface.e]\nlossy = "100%"', ":5: interface.e.lossy: "),
        ('[interface.e]\nlossy = "never"', ":5: interface.e.lossy: unknown value 'never'; write \"off\""),
        (VOICE + 'duplicate = "yes"', ":7: class.duplicate: must be true or false"),
        (VOICE + "spread = true\nduplicate = true", ":8: class.duplicate: a class that spreads"),
        (VOICE + "duplicate = true\ndeflect = true", ":8: class.deflect: a duplicated class already"),
        ('dataplane = "kernel"\n' + VOICE + "duplicate = true", ':8: class.duplicate: ... use "ebpf"'),
        ('[congestion]\ndeflection = "85%"', ":5: congestion.deflection: ... must be below critical (80%)"),
        ("[congestion]\ncritical = 80", ":5: congestion.critical: '80' needs a unit"),
        ('[[import]]\nprotocol = "brid"', ':5: import.protocol: ... did you mean "bird"?'),
        ("[[import]]\nprotocol = 213", ":5: import.protocol: 213 marks bestqosd's own"),
        ('[[import]]\nprotocol = 3\nprefixes = ["10.0.0.0/8 le 4"]', ":6: import.prefixes: ... from 8 to 32"),
        ('[[import]]\nprotocol = 3\nprefixes = "10.0.0.0/8 le 9 le 9"', ':6: import.prefixes: ... "ge N"'),
        ('[http]\nlisten = "::1:80"', ":5: http.listen: '::1:80' is not an address and port"),
        ('[[key]]\nid = 1\nfile = "k"', ':3: router.authentication: is "none", but there is a [[key]]'),
        ('state = """\n[http]\nx = 1"""\n[http]\nx = 1', ":4: router.state: holds a control character"),
        (VOICE.replace('"UDP"', '"""\nUDP\n"""') + "x = 1", ":9: class.x: unknown key"),
        ("hello = " + "[" * 5000, ": a value is nested too deeply"),
    ],
    ids=lambda value: value[:32],
)
def test_a_mistake_is_named_with_its_line_and_key(tmp_path, text, expected):
    message = complaint(tmp_path, HEAD + text + "\n")
    assert re.match(".*".join(map(re.escape, expected.split(" ... "))), message), message


def test_what_is_required_is_named(tmp_path):
    assert complaint(tmp_path, "") == ": router.id: is required"
    assert "belongs under [router]" in complaint(tmp_path, 'id = "a"')
    assert 'set authentication = "none"' in complaint(tmp_path, '[router]\nid = "a"')


@pytest.mark.parametrize(
    ("line", "content", "mode", "cause"),
    [
        ('file = "absent"', SECRET, 0o600, "absent: No such file or directory; make one with"),
        ('file = "key"', SECRET[:12], 0o600, "holds 12 bytes and a key needs 16"),
        ('file = "key"', SECRET * 100, 0o600, "longer than 1024 bytes"),
        ('file = "key"', SECRET, 0o666, "any user can change"),
        ('file = "pipe"', SECRET, 0o600, "not a regular file"),
        ('file = "key"\n[[key]]\nid = 1\nfile = "key"', SECRET, 0o600, "another key has id 1"),
        (f'file = "{SECRET}"', SECRET, 0o600, "give the key's path, not the key"),
        (f'secret = "{SECRET}"', SECRET, 0o600, "put it in a file"),
        (f"file = {SECRET}", SECRET, 0o600, "not valid TOML"),
    ],
    ids=range(9),
)
def test_a_bad_key_is_refused_without_being_shown(tmp_path, line, content, mode, cause):
    (tmp_path / "key").write_text(content)
    (tmp_path / "key").chmod(mode)
    os.mkfifo(tmp_path / "pipe")
    message = complaint(tmp_path, f'[router]\nid = "a"\n[[key]]\nid = 1\n{line}\n')
    assert cause in message
    assert SECRET[:12] not in message


KEYS = {
    "": "prefixes metrics topology tables max_routes socket socket_group state hello dead grace"
    " log_level port",
    "[interface.e]": "role delay bandwidth cost jitter loss allow trust_dscp neighbors encapsulation"
    " detect lossy",
    "[[tag]]\nid = 0": "name",
    "[[class]]\nname = 'default'": "max_delay min_bandwidth max_cost prefer fallback priority deflect"
    " queue spread duplicate",
    "[congestion]": "deflection critical hysteresis stability interval smoothing",
    "[[import]]": "protocol",
    "[[import]]\nprotocol = 3": "prefixes",
    "[http]": "listen",
}
VALUES = [
    *(
        "0",
        "-1",
        "nan",
        "inf",
        "1e308",
        "9" * 30,
        "true",
        "1979-05-27",
        "07:32:00",
        "[]",
        "[1]",
        "[[]]",
        "{}",
    ),
    *(
        '""',
        '" "',
        '"\\u0000"',
        '"\\n"',
        '"é"',
        '"1e999s"',
        '["/"]',
        '[""]',
        '"::/0 ge"',
        '"²"',
        "{ a = [1] }",
    ),
]


@settings(max_examples=300, suppress_health_check=list(HealthCheck))
@given(
    st.sampled_from([(head, key) for head, keys in KEYS.items() for key in keys.split()]),
    st.sampled_from(VALUES),
)
def test_any_value_of_any_key_is_accepted_or_refused_in_one_line(tmp_path, place, value):
    path = tmp_path / "r.toml"
    path.write_text(f"{HEAD}{place[0]}\n{place[1]} = {value}\n")
    try:
        load_config(path)
    except BestqosError as error:
        assert re.match(rf"{path}:\d+: ", str(error))
        assert str(error).isprintable()
