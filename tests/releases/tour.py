"""Takes a router through all that it can report, and keeps every answer."""

import http.client
import json
import subprocess
from collections import defaultdict
from contextlib import ExitStack, closing

from tests.releases.installs import environment
from tests.releases.networks import lab_of
from tests.support.labels import listed_labels
from tests.support.labs import EF
from tests.support.waiting import eventually

# Three routes from a to d. The one in the middle is what relay tables find through b.
TOPOLOGY = """
    source,target,delay,bandwidth,cost,allow
    a,b,5ms,2Mbit,5
    a,d,2ms,2Mbit,99,not guest
    b,c,6ms,2Mbit,1
    b,d,4ms,2Mbit,20
    c,d,10ms,2Mbit,1
"""
POLICY = """
    [router]
    hello = "500ms"
    dead = "30s"
    topology = "full"
    metrics = ["delay", "bandwidth", "cost", "jitter", "loss"]
    [[tag]]
    name = "guest"
    id = 0
    match = "UDP.dport == 7777"
    [[class]]
    name = "voice"
    match = "IP.dscp == EF"
    max_delay = "12ms"
    prefer = "cost"
    priority = true
    [[class]]
    name = "strict"
    match = "TCP.dport == 22"
    max_delay = "3ms"
    min_bandwidth = "1Mbit"
    max_cost = 100
    max_jitter = "1ms"
    max_loss = "1%"
    fallback = "refuse"
    [[class]]
    name = "default"
    prefer = "cost"
    [congestion]
    [http]
"""
SHOWS = [
    f"show {subject}"
    for subject in ("status", "interfaces", "neighbors", "topology", "routes", "labels", "classes", "flows")
]
QUESTIONS = [
    *SHOWS,
    "show routes d",
    "show flows --limit 1",
    "explain c",
    "explain 10.0.3.2 --class voice --tags guest",
    "explain 10.0.1.2",
    "trace c",
    "trace 10.0.3.2 --class voice --tags guest",
]
ORDERS = ["reload", "drain", "undrain"]
MISTAKES = ["show routes nowhere", "explain c --class none", "trace a"]
EVENTS = {
    *("monitoring", "neighbor_up", "neighbor_down", "best_sets_changed", "congestion"),
    *("repaired", "reloaded", "drained", "undrained", "warning"),
}
PAGES = ["/", "/index.html", "/favicon.ico", "/metrics", "/view.json", "/nowhere"]
VIEWS = ["/view.json?destination=c", "/view.json?destination=d", "/view.json?destination=nowhere"]


class Tour:
    """The daemons and `bestqos` are those of `install`. The `bestqos` of `other` asks them too."""

    def __init__(self, install, other, directory):
        self.documents = defaultdict(list)
        """Every sample of each JSON document, by command, event or web route."""
        self.at_rest = defaultdict(list)
        """Those from the calm network, which are the same in every run but for numbers and times."""
        self.foreign = {}
        """The Outcome of each command line of the other `bestqos`."""
        self.pages = {}
        """The status, the media type and the body of each web route."""
        self.counters = {}
        self._install, self._other, self._directory = install, other, directory
        with lab_of(install, directory, TOPOLOGY, POLICY, "--no-impair") as (self._lab, built):
            self.documents["lab up"].append(built)
            self._rest()
            with ExitStack() as stack:
                monitors = {
                    "own": self._monitor(stack, "own", install, "--json"),
                    "foreign": self._monitor(stack, "foreign", other, "--json"),
                    "text": self._monitor(stack, "text", other),
                }
                self._lose_the_rules()
                self._give_orders()
                self._congest()
                self._lose_a_link()
                self._thin_and_warn()
                self._relay()
                for lines in (monitors["own"], monitors["foreign"]):
                    eventually(lambda lines=lines: _assert_all_events(lines()))
                eventually(lambda: any("warning" in line for line in monitors["text"]()))
            for event in map(json.loads, monitors["own"]()):
                self.documents[f"monitor {event['event']}"].append(event)

    def _rest(self):
        lab = self._lab
        with lab.editing("a") as config:
            config["interface"]["spare"] = {}
        with lab.stream("a", "d", rate=50, dscp=EF), lab.stream("a", "c", rate=50, family=6):
            lab.wait_converged()
            eventually(lambda: not listed_labels(lab, "a", "retired"))
            self.counters = lab.request("a", "show status")["counters"]
            for line, document in self._ask(QUESTIONS).items():
                self.at_rest[line].append(document)
            self._ask_foreign(QUESTIONS + MISTAKES)
        self._ask([f"lab status {lab.name}", "lab list"])
        self._browse(PAGES + VIEWS)

    def _lose_the_rules(self):
        """While routing is at rest: a change of routes would write them anew, and leave nothing to repair."""
        self._lab.run("a", "nft", "flush", "ruleset")
        self._await("repaired")

    def _give_orders(self):
        self._ask(ORDERS)
        self._ask_foreign(ORDERS)

    def _congest(self):
        with self._lab.stream("a", "b", rate=400, size=1000, dscp=EF):
            self._sample("show routes", lambda answer: answer["detours"])

    def _lose_a_link(self):
        self._lab.link("a", "d", "down")
        self._await("neighbor_down")
        self._sample("show topology", lambda answer: not all(link["up"] for link in answer["links"]))
        self._lab.link("a", "d", "up")
        self._sample("show status", lambda answer: answer["neighbors"] == 2)

    def _thin_and_warn(self):
        self._lab.config_path("a").with_name("lab.key").chmod(0o644)
        with self._lab.editing("a", reload=False) as config:
            config["router"]["max_routes"] = 1
            del config["congestion"]
        self._sample("reload", lambda answer: answer["warnings"])
        self._sample("show routes", lambda answer: answer["thinned"])
        self._sample("show status", lambda answer: answer["warnings"])
        self._sample("show flows", lambda answer: answer["reason"])
        self._browse(["/view.json"])

    def _relay(self):
        """Router a goes first and waits, since it warns of the routers that still differ from it."""
        for router in self._lab.routers:
            with self._lab.editing(router) as config:
                config["router"] |= {"tables": "relay", "metrics": ["delay", "cost"], "max_routes": 32}
                config["class"] = [one for one in config["class"] if one["name"] != "strict"]
                # The guests' fastest route would be kept too, and make the relay needless.
                for interface in config["interface"].values():
                    interface.pop("allow", None)
            if router == "a":
                self._await("warning")
        self._sample("explain", lambda answer: answer["classes"][0]["relay"], destination="d")

    def _await(self, event):
        eventually(lambda: f'"event": "{event}"' in (self._directory / "own").read_text())

    def _sample(self, command, wanted, **arguments):
        """Straight from the socket, as soon as the answer is as wanted."""

        def check():
            answer = self._lab.request("a", command, **arguments)
            # A new route may lack a label for a moment, and only one of two tours might see that.
            assert wanted(answer) and '"label": null' not in json.dumps(answer), answer
            return answer

        self.documents[command].append(eventually(check))

    def _ask(self, lines):
        outcomes = self._run(self._install, [f"{line} --json" for line in lines])
        assert all(outcome.status == 0 for outcome in outcomes), outcomes
        answers = {line: json.loads(outcome.stdout) for line, outcome in zip(lines, outcomes, strict=True)}
        for line, answer in answers.items():
            self.documents[command_of(line)].append(answer)
        return answers

    def _ask_foreign(self, lines):
        both = [line + flag for line in lines for flag in ("", " --json")]
        self.foreign |= zip(both, self._run(self._other, both), strict=True)

    def _run(self, install, lines):
        return install.run_each(
            "bestqos", [["-s", self._lab.socket_path("a"), *line.split()] for line in lines]
        )

    def _monitor(self, stack, name, install, *flags):
        """Returns a function that gives the whole lines printed so far."""
        path = self._directory / name
        command = install.command("bestqos", "-s", self._lab.socket_path("a"), "monitor", *flags)
        with path.open("w") as output:
            process = stack.enter_context(subprocess.Popen(command, stdout=output, env=environment()))
        stack.callback(process.kill)

        def lines():
            return path.read_text().split("\n")[:-1]

        eventually(lines)
        return lines

    def _browse(self, paths):
        for path in paths:
            with self._lab.inside("a"), closing(http.client.HTTPConnection("127.0.0.1", 9464, 30)) as client:
                client.request("GET", path)
                response = client.getresponse()
                body = response.read().decode()
            self.pages.setdefault(path, (response.status, response.headers.get_content_type(), body))
            if path.startswith("/view.json"):
                self.documents["/view.json"].append(json.loads(body))


def command_of(line):
    words = line.split()
    return " ".join(words[: 2 if words[0] in ("show", "lab") else 1])


def _assert_all_events(lines):
    assert not EVENTS - {json.loads(line)["event"] for line in lines}
