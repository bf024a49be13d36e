import pytest
from hypothesis import HealthCheck, settings

from tests.support.labs import Lab

_FAILED = pytest.StashKey[bool]()

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """The guest takes as long as all the rest, so it starts first and they run beside it."""
    items.sort(key=lambda item: item.path.name != "test_guest.py")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if report.failed and call.when != "teardown" and item.get_closest_marker("netns"):
        item.stash[_FAILED] = True
        for lab in {value for value in item.funcargs.values() if isinstance(value, Lab)}:
            report.sections.append((f"Logs of lab {lab.name}", lab.last_logs()))
    return report


@pytest.hookimpl(trylast=True)
def pytest_runtest_teardown(item):
    """A failure may leave a module's network half changed, so the next test gets a new one."""
    if item.stash.get(_FAILED, False):
        # pytest has no public way to end a fixture before its scope does.
        item.session._setupstate.teardown_exact(None)
