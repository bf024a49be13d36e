from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """The guest takes as long as all the rest, so it starts first and they run beside it."""
    items.sort(key=lambda item: item.path.name != "test_guest.py")
