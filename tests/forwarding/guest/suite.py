"""Running the data plane's tests on a distribution's kernel."""

import compileall
import sys
from xml.etree import ElementTree

from tests.releases import installs
from tests.support.guest import run_in_guest
from tests.support.machine import ROOT


def pass_in_guest(backend, choice, share, **options):
    """`choice` is pytest's arguments. All must pass, with none skipped. Returns the modules that ran."""
    command = [
        *(sys.executable, "-m", "pytest", "-p", "no:cacheprovider", "-p", "pytest_timeout"),
        *(
            "--confcutdir=tests/forwarding",
            "--junitxml=/run/share/results.xml",
            "--tb=short",
            "--durations=15",
        ),
        *choice,
    ]
    # Compiling in the guest, once for each daemon, would take longer than the tests.
    compileall.compile_dir(ROOT / "bestqosd", quiet=1)
    for commit in installs.RELEASES:  # The guest has no network to build them with.
        installs.release(commit)
    # Plug-ins take long to import in the guest.
    environment = {"BESTQOS_TEST_BACKENDS": backend, "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1", "CI": "1"}
    outcome = run_in_guest(command, share, timeout_s=1800, environment=environment, **options)
    print(outcome.output)
    assert outcome.status == 0
    cases = list(ElementTree.parse(share / "results.xml").iter("testcase"))
    assert not any(case.find("skipped") is not None for case in cases)
    return {case.get("classname").removeprefix("tests.forwarding.") for case in cases}
