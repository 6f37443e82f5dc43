import pytest

from enaam.protocols.messages import Totals
from enaam.scenario.notices import share_text as share
from enaam.web.answer import amount, cards, change, headline


def totals(consumed_kwh, grid_kwh, cost, edge_served):
    return Totals(consumed_kwh=consumed_kwh, grid_kwh=grid_kwh, cost=cost, edge_served=edge_served)


@pytest.mark.parametrize(
    ("value", "baseline", "expected"),
    [
        (75, 100, ("25.0% less", "better")),
        (110, 100, ("10.0% more", "worse")),
        (100.01, 100, ("the same", "same")),
        (0, 0, ("the same", "same")),
        (3, 0, ("3.00 EUR more", "worse")),
        (0, 2, ("2.00 EUR less", "better")),
        (-1, 2, ("3.00 EUR less", "better")),
        (-1, -2, ("1.00 EUR more", "worse")),
    ],
)
def test_a_change_is_a_percentage_only_where_that_means_something(value, baseline, expected):
    assert change(value, baseline, "EUR") == expected


def test_a_small_loss_of_work_is_not_rounded_away():
    assert (share(0.99999), share(1.0)) == ("99.99%", "100.00%")


def test_zero_has_no_sign():
    assert amount(-0.001) == "0.00"


def test_a_worse_result_is_said_as_plainly_as_a_better_one():
    ours, baseline = totals(90, 30, 12, 0.95), totals(100, 10, 10, 1.0)
    assert headline("mine", ours, baseline, "EUR") == (
        "mine used 10.0% less energy than always-on, cost 20.0% more, "
        "and served 95.00% of the edge work."
    )
    tones = [card.tone for card in cards(ours, baseline, "EUR")]
    assert tones == ["better", "worse", "worse", "worse"]


@pytest.mark.parametrize(
    ("served", "target", "expected"),
    [
        (0.9962, 0.995, ("99.62%", "0.38 points less", "same")),
        (0.9962, 0.999, ("99.62%", "0.38 points less", "worse")),
        (0.99955, 0.995, ("99.95%", "0.05 points less", "same")),
        (0.99999, 0.995, ("99.99%", "0.01 points less", "same")),
    ],
)
def test_the_share_served_adds_up_and_fails_only_under_the_target(served, target, expected):
    card = cards(totals(1, 1, 1, served), totals(1, 1, 1, 1.0), None, target)[-1]
    assert (card.value, card.change, card.tone) == expected
