import pytest
from hypothesis import given
from hypothesis import strategies as st

from enaam.model.accounts import GRID, Account, Supply
from enaam.protocols.messages import Totals

AMOUNT, PRICE = st.floats(0, 1e4), st.floats(-1, 1)
STEPS = st.lists(st.tuples(AMOUNT, PRICE, st.floats(-100, 100), st.floats(0, 1)), max_size=8)


def account_of(steps):
    account = Account()
    for grid_wh, price, drained_wh, served in steps:
        account.note_price(price)
        account.add_energy(grid_wh + 100, [Supply(GRID, grid_wh, price)], drained_wh)
        account.add_work(1.0, served, 2.0)
    return account


def test_a_new_source_adds_its_energy_cost_and_carbon():
    account = Account(lowest_price=0.1)
    account.add_energy(3500, [Supply(GRID, 1000, 0.2, 300), Supply("diesel", 2000, 0.5, 900)], 500)
    assert (account.grid_kwh, account.supplied_wh("diesel")) == (1, 2000)
    assert account.cost == pytest.approx(0.2 + 1.0 + 0.05)
    assert account.carbon_kg == pytest.approx(2.1)


@given(STEPS, STEPS)
def test_the_sum_of_two_accounts_has_the_cost_and_work_of_both(first, second):
    one, other = account_of(first), account_of(second)
    both, in_turn = one + other, account_of(first + second)
    assert both.cost == pytest.approx(one.cost + other.cost, abs=1e-9)
    assert both.grid_kwh == pytest.approx(in_turn.grid_kwh)
    assert both.edge_served == pytest.approx(in_turn.edge_served, abs=1e-5)


@given(STEPS)
def test_an_account_survives_the_wire(steps):
    sent = Totals.of(account_of(steps))
    assert Totals.of(sent.account(sent.servable)) == sent
