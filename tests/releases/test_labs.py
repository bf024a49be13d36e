"""A lab that was up before an upgrade stays under the control of `bestqos lab`."""

import json
import subprocess
from pathlib import Path

import pytest

from bestqosd.errors import BestqosError
from tests.releases.networks import lab_of
from tests.releases.shapes import Shape
from tests.support.waiting import eventually

pytestmark = pytest.mark.netns


def test_an_old_lab_is_shown_changed_and_taken_down(old, new, tmp_path):
    def command(word, *words):
        return new.run("bestqos", "lab", word, lab.name, *words)

    with lab_of(old, tmp_path, "source,target,delay\na,b,1ms\n", "") as (lab, built):
        shown = json.loads(command("status", "--json"))
        assert Shape([built]).broken_by(Shape([shown])) == []
        assert Shape([built]).values_lost_in(Shape([shown]), set()) == {}
        assert lab.name in json.loads(new.run("bestqos", "lab", "list", "--json"))["labs"]

        command("link", "a", "b", "delay", "30ms")
        # A busy machine can only add to the emulated delay.
        eventually(lambda: min(lab.ping("a", "b"), default=0) >= 60)
        with pytest.raises(BestqosError, match="older release"):
            lab.set_queue("a", "b", "200ms")
        if shown["impairment"] == "delay-line":
            with pytest.raises(BestqosError, match="older release"):
                lab.set_loss("a", "b", "20%")
        lab.link("a", "b", "up")
        eventually(lambda: min(lab.ping("a", "b"), default=60) < 30)
        assert json.loads(command("exec", "a", "--", "bestqos", "show", "status", "--json"))["id"] == "a"

        pids = [pid for name in namespaces(lab) for pid in ip_netns("pids", name)]
        assert {str(router["pid"]) for router in built["routers"].values()} <= set(pids)
        command("down")
        assert namespaces(lab) == []
        assert not Path(built["routers"]["a"]["config"]).parents[1].exists()
        assert [pid for pid in pids if Path(f"/proc/{pid}/ns/net").exists()] == []


def ip_netns(*words):
    return subprocess.check_output(["ip", "netns", *words], text=True).split()


def namespaces(lab):
    return [name for name in ip_netns("list") if lab.name in name]
