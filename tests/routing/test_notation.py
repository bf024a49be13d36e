import pytest

from bestqosd.errors import BestqosError
from bestqosd.routing.notation import format_metric, parse_link_metric, parse_metric, parse_metrics
from bestqosd.routing.weights import Metric


def test_metrics_come_in_one_order_however_they_are_listed():
    assert (
        parse_metrics("Cost, delay,cost") == parse_metrics(["delay", "cost"]) == (Metric.DELAY, Metric.COST)
    )


@pytest.mark.parametrize(("text", "cause"), [("dealy", "did you mean delay"), (",", "at least one")])
def test_a_bad_choice_of_metrics_is_explained(text, cause):
    with pytest.raises(BestqosError, match=cause):
        parse_metrics(text)


@pytest.mark.parametrize(
    ("metric", "text"), list(zip(Metric, ["4ms", "2.5Gbit", "10", "200us", "0.01%"], strict=True))
)
def test_a_value_is_shown_as_it_was_written(metric, text):
    assert format_metric(metric, parse_metric(metric, text)) == text


def test_a_link_has_limits_that_a_bound_does_not():
    assert parse_link_metric(Metric.DELAY, "0") == 1
    assert parse_metric(Metric.COST, "4294967296") == 2**32
    for metric, text in [(Metric.COST, "4294967296"), (Metric.BANDWIDTH, "0"), (Metric.BANDWIDTH, "5T")]:
        with pytest.raises(BestqosError, match=r"largest|smallest"):
            parse_link_metric(metric, text)


def test_a_bare_loss_and_a_fractional_cost_are_refused():
    with pytest.raises(BestqosError, match="needs a unit"):
        parse_metric(Metric.LOSS, "0.1")
    with pytest.raises(BestqosError, match="whole number"):
        parse_metric(Metric.COST, "1.5")
