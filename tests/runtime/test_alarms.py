import asyncio
from random import Random

from enaam.runtime.clock import MAX_WAIT_S, RINGS_PER_TURN, VirtualClock, run_virtual


def rung(arrange, for_s):
    """The number of each alarm that rang, and when."""

    async def main():
        clock, heard = VirtualClock(0.0), []

        def set_alarm(time_s, number):
            clock.alarms.set(time_s, number, lambda _: heard.append((number, round(clock.now()))))

        arrange(set_alarm, clock.alarms.clear)
        await asyncio.sleep(for_s)
        return heard

    return run_virtual(main())


def test_alarms_of_one_time_all_ring_then_in_the_order_of_their_numbers():
    numbers = list(range(2 * RINGS_PER_TURN + 1))

    def arrange(set_alarm, _):
        for number in Random(0).sample(numbers, len(numbers)):
            set_alarm(5.0, number)

    assert rung(arrange, 10) == [(number, 5) for number in numbers]


def test_clearing_an_alarm_leaves_the_others_and_its_time_can_be_used_again():
    def arrange(set_alarm, clear):
        for time_s, number in ((5.0, 1), (5.0, 2), (7.0, 3)):
            set_alarm(time_s, number)
        clear(5.0, 1)
        clear(7.0, 3)
        set_alarm(7.0, 4)

    assert rung(arrange, 10) == [(2, 5), (4, 7)]


def test_a_distant_alarm_rings_early_in_case_the_clock_was_set():
    assert rung(lambda set_alarm, _: set_alarm(1e6, 1), 1000) == [(1, MAX_WAIT_S)]
