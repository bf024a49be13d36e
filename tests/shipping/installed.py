"""What must work in any virtual environment that the package was installed into."""

import json
import os

from scapy.layers.inet import IP, UDP
from scapy.utils import wrpcap

from tests.classifier.quic_peers import crypto, hello_of, initial
from tests.shipping import sandbox
from tests.support.labs import unique_name

POLICY = """
[http]
listen = "127.0.0.1:9464"

[[class]]
name = "names"
match = "TLS.sni == 'example.org'"
prefer = "delay"
"""
METRICS = """
from http.client import HTTPConnection
web = HTTPConnection("127.0.0.1", 9464)
web.request("GET", "/metrics")
print(web.getresponse().read())
"""


def run(*command, cwd, **variables):
    """Without the variables that could make it import the checkout's code."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("PYTHON")}
    return sandbox.run(*command, cwd=cwd, env=environment | variables).stdout


def quic_hello():
    """A datagram of the class in POLICY. Reading it takes Scapy and cryptography."""
    return initial(crypto(0, hello_of("example.org")).ljust(1200, b"\0"))


def assert_runs_a_lab(home):
    python, bestqos = home / "bin/python", home / "bin/bestqos"
    assert run(python, "-c", "import bestqosd; print(bestqosd.__file__)", cwd=home).startswith(str(home))
    for words in ([home / "bin/bestqosd"], [bestqos], [bestqos, "lab", "link"], [bestqos, "show", "routes"]):
        assert "--help" in run(*words, "--help", cwd=home)

    name = unique_name()
    (home / "line.csv").write_text("source,target,delay\na,b,1ms\nb,c,1ms\n")
    (home / "policy.toml").write_text(POLICY)
    wrpcap(
        str(home / "quic.pcap"), IP(src="10.0.1.2", dst="10.0.3.2") / UDP(sport=1, dport=443) / quic_hello()
    )
    assert '"names"' in run(bestqos, "classify", "quic.pcap", "-c", "policy.toml", "--json", cwd=home)
    up = ("lab", "up", "line.csv", "--name", name, "--policy", "policy.toml", "--dataplane", "ebpf", "--json")
    lab = json.loads(run(bestqos, *up, cwd=home))
    try:
        inside = (bestqos, "lab", "exec", name)
        for key in ("address", "address6"):
            run(*inside, "a-host", "--", "ping", "-c", "1", "-w", "10", lab["hosts"]["c-host"][key], cwd=home)
        assert "eth2" in run(*inside, "b", "--", bestqos, "show", "neighbors", cwd=home)
        assert "bestqosd_events_total" in run(*inside, "b", "--", python, "-c", METRICS, cwd=home)
        with open(f"/proc/{lab['routers']['b']['pid']}/maps") as maps:
            loaded = [line.split()[-1] for line in maps if "_bestset" in line]
        assert loaded and all(path.startswith(str(home)) for path in loaded)
    finally:
        run(bestqos, "lab", "down", name, cwd=home)
    assert not os.path.exists(f"/proc/{lab['routers']['b']['pid']}/ns/net")
