import asyncio

from enaam.agents.drivers.base import Load, LoadDriver
from enaam.scenario.keys import Keys


class FileLoad(LoadDriver):
    class Options(Keys):
        path: str

    async def read(self) -> Load:
        text = await asyncio.to_thread((self.setting.folder / self.options.path).read_text)
        return Load(float(text), since_s=self.clock.now())
