import asyncio
import gc
import json

from enaam.cli.live import services
from enaam.lab.run.join import RUNNING


async def test_a_joined_controller_stops_with_the_run_even_after_a_collection(tmp_path):
    facts = {
        "private": str(tmp_path),
        "scenario": None,
        "broker": "mqtt://127.0.0.1",
        "clock": [0, 0, 1, 600],
    }
    (tmp_path / RUNNING).write_text(json.dumps(facts))
    accepted, stop = asyncio.Queue(), asyncio.Event()
    async with await asyncio.start_unix_server(
        lambda _, writer: accepted.put_nowait(writer), tmp_path / "plant"
    ):
        await services._controller_context(None, None, None, tmp_path, stop)
        plant = await accepted.get()
        gc.collect()
        assert not stop.is_set()
        plant.close()
        await asyncio.wait_for(stop.wait(), 60)
