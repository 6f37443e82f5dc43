"""How many of a radio's layers its agent keeps awake.

Capacity layers need no lease, since the first layer covers the same users. They sleep under the
command's timer, and the site wakes more by itself when the rest fill or a guest needs the room.
"""

from functools import partial

from enaam.agents.radio import MeteredRadio
from enaam.model.radio import Radio
from enaam.protocols.messages import BsCommand
from enaam.runtime.audit import Write


class LayerControl:
    """Keeps a radio's layers in line with the command in force, and with the load."""

    def __init__(self, model: Radio, radio: MeteredRadio, write: Write) -> None:
        self._write = write
        self._model = model
        self._radio = radio
        self._kept: tuple[int, float] | None = None
        self.carried = 0.0

    async def fit(
        self, command: BsCommand | None, until_s: float, promised: float, may_lower: bool
    ) -> None:
        """Call only while the radio is awake. `promised` is its load with every guest's lease.

        Layers go to sleep only on a new command, or a stale one could undo what the next redoes.
        """
        awake, every = self._radio.layers, self._model.layer_count
        if not awake:
            return
        wanted = every
        if command and (command.layers or command.action == "sleep"):
            wanted = min(command.layers or awake, every)
            if not command.shed:
                wanted = max(wanted, self._model.layers_for(max(self.carried, promised)))
        wanted = wanted if may_lower else max(wanted, awake)
        if wanted < every:
            if wanted != awake or self._kept != (wanted, until_s):
                self._kept = 0, 0.0  # Until the call returns, the radio may be in any state.
                keep = partial(self._radio.keep_layers, wanted, until_s)
                await self._write("layers", keep, awake=wanted, until=until_s)
                self._kept = wanted, until_s
        elif awake < every or self._kept:
            await self._write("layers", self._radio.wake, awake=every)
            self._kept = None
