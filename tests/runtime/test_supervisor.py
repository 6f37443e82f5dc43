import asyncio
from contextlib import suppress
from random import Random
from types import SimpleNamespace

import pytest

from enaam.agents.drivers.base import running
from enaam.runtime.clock import VirtualClock, run_virtual
from enaam.runtime.supervisor import CLEAN_UP_S, STOP_LIMIT_S, run_until, supervise

STOP_AT_S = 5.0


class Stubborn:
    """An actor or a driver that swallows some cancellations, and takes a second to clean up."""

    name = "stubborn"
    site = SimpleNamespace(id="hill")

    def __init__(self, swallows):
        self.swallows = swallows
        self.cleaned_up = False

    async def run(self):
        try:
            while self.swallows:
                with suppress(asyncio.CancelledError):
                    await asyncio.sleep(3600)
                self.swallows -= 1
            await asyncio.sleep(3600)
        finally:
            await asyncio.sleep(1)
            self.cleaned_up = True


async def as_a_site(*actors):
    async with asyncio.TaskGroup() as group:
        for actor in actors:
            group.create_task(supervise(lambda actor=actor: actor, VirtualClock(0.0), Random(0)))


def seconds_to_stop(*work):
    async def main():
        loop, stop = asyncio.get_running_loop(), asyncio.Event()
        loop.call_later(STOP_AT_S, stop.set)
        await run_until(stop, work)
        return loop.time() - STOP_AT_S

    return run_virtual(main())


@pytest.mark.parametrize("swallows", [0, 1, 3])
@pytest.mark.parametrize("start", [Stubborn.run, as_a_site])
def test_work_is_cancelled_until_it_ends_and_has_time_to_clean_up(start, swallows):
    actor = Stubborn(swallows)
    assert seconds_to_stop(start(actor)) == pytest.approx(swallows * CLEAN_UP_S + 1)
    assert actor.cleaned_up


def test_one_stubborn_actor_does_not_cut_short_the_clean_up_of_another():
    actors = Stubborn(0), Stubborn(1)
    assert seconds_to_stop(as_a_site(*actors)) == pytest.approx(CLEAN_UP_S + 1)
    assert all(actor.cleaned_up for actor in actors)


def test_work_that_will_not_end_is_left_behind_at_the_limit(caplog):
    actor = Stubborn(round(STOP_LIMIT_S / CLEAN_UP_S))
    assert seconds_to_stop(as_a_site(actor)) == pytest.approx(STOP_LIMIT_S)
    assert "did not stop" in caplog.text


def test_work_that_returns_does_not_stop_the_rest():
    assert seconds_to_stop(asyncio.sleep(1), Stubborn(0).run()) == pytest.approx(1)


def test_a_failure_stops_the_rest_and_is_raised():
    async def fail():
        await asyncio.sleep(1)
        raise OSError("no disk")

    actor = Stubborn(1)
    with pytest.raises(ExceptionGroup) as raised:
        run_virtual(run_until(asyncio.Event(), [fail(), as_a_site(actor)]))
    assert raised.group_contains(OSError)
    assert actor.cleaned_up


def test_cancelling_the_caller_stops_the_work_too():
    async def main():
        actor = Stubborn(1)
        with pytest.raises(TimeoutError):
            async with asyncio.timeout(STOP_AT_S):
                await run_until(asyncio.Event(), [as_a_site(actor)])
        return actor.cleaned_up

    assert run_virtual(main())


@pytest.mark.parametrize("swallows", [0, 1])
def test_the_background_work_of_a_driver_is_cancelled_until_it_ends(swallows):
    async def main():
        driver = Stubborn(swallows)
        async with running([driver]):
            pass
        return driver.cleaned_up, asyncio.get_running_loop().time()

    assert run_virtual(main()) == (True, pytest.approx(swallows * CLEAN_UP_S + 1))
