"""Settings for a process that runs many actors."""

import asyncio
import gc
from concurrent.futures import ThreadPoolExecutor

MANY_CONTROLLERS = 20


def plan_in_turn() -> None:
    """For many controllers. More threads than one would only fight for the interpreter."""
    asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(1))


def collect_seldom() -> None:
    """Call once the actors are built. A collection over all of that would make a round late."""
    gc.freeze()
    # A round makes and frees many objects at once. Frequent collections would find no garbage.
    gc.set_threshold(100_000)
