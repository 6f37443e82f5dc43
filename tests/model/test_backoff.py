from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from enaam.model.backoff import Backoff

SECONDS = st.floats(0.001, 1000)


@given(SECONDS, SECONDS, SECONDS, st.lists(st.floats(0, 1000), max_size=40), st.integers(0, 999))
def test_each_delay_is_at_least_half_of_a_capped_doubling_that_a_steady_try_starts_again(
    first_s, longest_s, steady_s, tries_s, seed
):
    backoff, failures = Backoff(first_s, longest_s, steady_s, Random(seed)), 0
    for lasted_s in tries_s:
        failures = 0 if lasted_s > steady_s else failures
        full_s = min(first_s * 2**failures, longest_s)
        assert full_s / 2 <= backoff.after(lasted_s) <= full_s
        failures += 1


@pytest.mark.parametrize(("steady_s", "limit_s"), [(None, 40), (3, 3), (0, 0)])
def test_a_try_is_steady_only_beyond_the_limit_which_defaults_to_five_longest_delays(
    steady_s, limit_s
):
    backoff = Backoff(1, 8, steady_s, Random(0))
    for _ in range(2000):  # Over a thousand doublings would overflow a float.
        backoff.after()
    assert 4 <= backoff.after(limit_s) <= 8
    assert backoff.after(limit_s + 0.001) <= 1


def test_clients_spread_out_unless_they_share_a_seed():
    delays_s = [Backoff(1, 8, random=Random(seed)).after() for seed in range(200)]
    assert min(delays_s) < 0.55 and max(delays_s) > 0.95
    assert Backoff(1, 8, random=Random(0)).after() == delays_s[0]
    assert len({Backoff(1, 8).after() for _ in range(5)}) > 1
