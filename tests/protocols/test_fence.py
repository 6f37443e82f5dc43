from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from enaam.model.timing import Timing
from enaam.protocols.codec import Rejected
from enaam.protocols.election import Election
from enaam.protocols.fence import Fence, next_epoch
from enaam.protocols.messages import Command

TIMING = Timing(0.0, 600.0, 1800.0, 30.0)


def command(epoch, number, time_s):
    return Command(
        time=time_s, site="a", id=number, epoch=epoch, expires=time_s + 900, until=time_s + 3600
    )


@given(
    st.lists(
        st.tuples(
            st.integers(1, 3), st.integers(0, 5), st.sampled_from([0, 0, 40, 500]), st.booleans()
        ),
        min_size=5,
    )
)
def test_whatever_arrives_and_whenever_it_restarts_an_agent_only_moves_forward(events):
    fence, now_s, obeyed, issued = Fence(TIMING), 100.0, [], {}
    for epoch, number, wait_s, restart in events:
        now_s += wait_s
        for earlier in range(number + 1):
            # The controller's clock is ahead by all that is allowed.
            issued.setdefault((epoch, earlier), command(epoch, earlier, now_s + 30))
        with suppress(Rejected):
            fence.admit(issued[epoch, number], now_s)
            assert now_s + 30 <= issued[epoch, number].expires
            obeyed.append((epoch, number))
        if restart:
            fence = Fence(TIMING, fence.epoch, now_s)
    assert obeyed
    assert obeyed == sorted(set(obeyed))


def test_an_epoch_from_the_far_future_locks_nobody_out():
    with pytest.raises(Rejected, match="future"):
        Fence(TIMING).admit(command(10**15, 1, 100.0), 100.0)
    fence = Fence(TIMING, epoch=10**15)
    fence.admit(command(5, 1, 100.0), 100.0)
    assert fence.epoch == 5


@given(st.floats(0, 2e9), st.integers(0, 2 * 10**12), st.integers(0, 999))
def test_a_new_epoch_outranks_every_known_one(now_s, newest, tiebreak):
    assert next_epoch(now_s, newest, tiebreak) > newest


@given(st.lists(st.sets(st.tuples(st.integers(0, 2), st.integers(0, 2))), max_size=12))
def test_one_controller_leads_within_a_slot_of_the_links_healing(cuts):
    elections = [Election(f"c{n}", TIMING, 0.0, 24.0, n) for n in range(3)]
    for tick in range(10 * len(cuts) + 30):
        cut = cuts[tick // 10] if tick < 10 * len(cuts) else set()
        for sender, election in enumerate(elections):
            if beat := election.advance(60.0 * tick, (sender, sender) not in cut):
                for receiver, other in enumerate(elections):
                    if (sender, receiver) not in cut:
                        other.heard(beat, 60.0 * tick)
    (leader,) = [election for election in elections if election.leading]
    assert leader.epoch == max(election.epoch for election in elections)


def test_of_two_leaders_with_one_epoch_exactly_one_goes_on():
    now_s = 1_717_200_000.0
    pair = [Election(name, Timing(now_s), now_s - 30, 30, tiebreak=7) for name in "ab"]
    beats = [election.advance(now_s, hears_sites=True) for election in pair]
    assert beats[0].epoch == beats[1].epoch
    for election, beat in zip(pair, reversed(beats), strict=True):
        election.heard(beat, now_s)
    assert [election.leading for election in pair] == [False, True]
    assert pair[1].epoch > beats[1].epoch
