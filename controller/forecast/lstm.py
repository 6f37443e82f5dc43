"""The paper's forecaster: one input, four LSTM units and one output, on slot means.

One network serves all of a task's sites, each scaled by its own peak. Torch only trains it.
Forecasts come from the weights in numpy, so a cached model gives the same ones as a fresh one.
"""

import importlib.util
import math
from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from enaam.controller.forecast import cache
from enaam.controller.forecast.base import CannotFitError, Forecaster, ForecastTask
from enaam.controller.forecast.series import DAY_S, Recent, clean, filled, slot_means
from enaam.controller.forecast.simple import Seasonal
from enaam.scenario.notices import count
from enaam.scenario.series import Array

MIN_HISTORY_DAYS = 2
_UNITS = 4
_WINDOW_SLOTS = 6
_MAX_WINDOWS = 100_000
_UPDATES = 600
_BATCH = 256
_LEARNING_RATE = 0.03
_PROGRESS_LINES = 2
# In torch's order: input weights, recurrent weights, two biases, then the output layer.
_SIZES = (4 * _UNITS, 4 * _UNITS * _UNITS, 4 * _UNITS, 4 * _UNITS, _UNITS, 1)
# Part of the cache key. Raise the number when training changes in any other way.
_RECIPE = f"lstm 1 {_UNITS} {_UPDATES} {_BATCH} {_LEARNING_RATE}"


class Lstm(Forecaster):
    """Forecasts the next slot's mean from the last six, and feeds it back in for later slots.

    The weights do not change after the fit. The seasonal forecaster fills gaps in the input, and
    forecasts the steps beyond the task's horizon.
    """

    def __init__(self, task: ForecastTask) -> None:
        super().__init__(task)
        self._seasonal = Seasonal(task)
        self._recent = Recent((_WINDOW_SLOTS + 1) * task.timing.steps_per_slot, len(task.sites))
        self._peak = np.zeros(len(task.sites))
        self._weights = np.zeros(sum(_SIZES))

    def fit(self, start_s: float, history: Array) -> None:
        """Train the network, or load it from the cache.

        Raises `CannotFitError` without torch, or with too little history.
        """
        timing = self.task.timing
        history = clean(history)
        first = timing.step_index(start_s)
        slots = slot_means(history[-first % timing.steps_per_slot :], timing.steps_per_slot)
        if (~np.isnan(slots)).any(axis=1).sum() * timing.slot_s < MIN_HISTORY_DAYS * DAY_S:
            raise CannotFitError(f"The LSTM needs {MIN_HISTORY_DAYS} days of history")
        if importlib.util.find_spec("torch") is None:
            raise CannotFitError("The LSTM needs torch, which comes with the extra enaam[lstm]")
        self._peak = filled(slots, 0.0).max(axis=0)
        active = self._peak > 0
        if active.any():
            self._weights = self._trained(_windows(slots[:, active] / self._peak[active]))
        self._seasonal.fit(start_s, history)
        self._recent.write(first, history)

    def observe(self, time_s: float, values: Array) -> None:
        self._seasonal.observe(time_s, values)
        self._recent.write(self.task.timing.step_index(time_s), clean(values)[None])

    def predict(self, time_s: float, steps: int) -> Array:
        timing, per_slot = self.task.timing, self.task.timing.steps_per_slot
        now = timing.step_index(time_s)
        into_slot, window_steps = now % per_slot, _WINDOW_SLOTS * per_slot
        first = now - into_slot - window_steps
        seasonal = self._seasonal.predict(timing.origin_s + first * timing.step_s, window_steps)
        seen = slot_means(self._recent.read(first, window_steps), per_slot)
        active = self._peak > 0
        slots = list(filled(seen, slot_means(seasonal, per_slot))[:, active] / self._peak[active])
        ahead = math.ceil((into_slot + min(steps, self.task.horizon_steps)) / per_slot)
        for _ in range(ahead):
            slots.append(np.maximum(_forward(self._weights, slots[-_WINDOW_SLOTS:]), 0.0))
        near = np.repeat(np.array(slots)[_WINDOW_SLOTS:], per_slot, axis=0)[into_slot:][:steps]
        forecast = self._seasonal.predict(time_s, steps)
        forecast[: len(near), active] = near * self._peak[active]
        return forecast

    def _trained(self, windows: Array) -> Array:
        """The weights for these training windows, from the cache if it has them."""
        task = self.task
        key = cache.key_of(f"{_RECIPE} {task.seed}", windows)
        weights = cache.load(key)
        if weights is None:
            name = f"Training the {task.quantity} LSTM on {count(len(task.sites), 'site')}"
            weights = _train(windows, task.seed, lambda text: task.notify(f"{name}: {text}"))
            cache.store(key, weights)
        return weights


def _windows(slots: Array) -> Array:
    """Training samples from every site, without gaps: each row is the inputs, then the target."""
    windows = np.empty((0, _WINDOW_SLOTS + 1))
    if len(slots) > _WINDOW_SLOTS:
        latest = slots[-max(_MAX_WINDOWS // slots.shape[1], _BATCH) :]
        windows = sliding_window_view(latest, _WINDOW_SLOTS + 1, 0).reshape(-1, _WINDOW_SLOTS + 1)
    windows = windows[~np.isnan(windows).any(axis=1)]
    if len(windows) < 4 * _WINDOW_SLOTS:
        raise CannotFitError("The LSTM needs a longer history with no gaps")
    return windows


def _train(windows: Array, seed: int, progress: Callable[[str], None]) -> Array:
    """Train with Adam on the squared error, and return the weights in the order of `_SIZES`."""
    try:
        import torch
    except (ImportError, OSError) as error:
        raise CannotFitError(f"The LSTM needs torch, which fails to load ({error})") from error

    random = np.random.default_rng(abs(seed))
    with torch.random.fork_rng(devices=[]):
        lstm, output = torch.nn.LSTM(1, _UNITS, batch_first=True), torch.nn.Linear(_UNITS, 1)
    parameters = [*lstm.parameters(), *output.parameters()]
    initial = random.uniform(-1, 1, sum(_SIZES)) / math.sqrt(_UNITS)
    torch.nn.utils.vector_to_parameters(torch.tensor(initial, dtype=torch.float32), parameters)
    optimiser = torch.optim.Adam(parameters)
    data = torch.tensor(windows, dtype=torch.float32)
    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # Sums split over threads differ in their last bits.
    try:
        for update in range(_UPDATES):
            optimiser.param_groups[0]["lr"] = _LEARNING_RATE * (1 - update / _UPDATES)
            batch = data[torch.from_numpy(random.integers(len(data), size=_BATCH))]
            loss = ((output(lstm(batch[:, :-1, None])[0][:, -1]) - batch[:, -1:]) ** 2).mean()
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
            if (update + 1) % (_UPDATES // _PROGRESS_LINES) == 0:
                progress(f"{(update + 1) / _UPDATES:.0%}, error {loss.item() ** 0.5:.1%} of peak")
    finally:
        torch.set_num_threads(threads)
    return np.array(torch.nn.utils.parameters_to_vector(parameters).tolist())


def _forward(weights: Array, slots: list[Array]) -> Array:
    """The next slot of each site, by the equations of `torch.nn.LSTM`."""
    input_weights, recurrent, bias, second_bias, output_weights, offset = np.split(
        weights, np.cumsum(_SIZES[:-1])
    )
    recurrent = recurrent.reshape(4 * _UNITS, _UNITS)
    hidden = cell = np.zeros((_UNITS, len(slots[0])))
    for values in slots:
        gates = input_weights[:, None] * values + recurrent @ hidden + (bias + second_bias)[:, None]
        gates = gates.reshape(4, *cell.shape)
        input_gate, forget_gate, _, output_gate = 0.5 + 0.5 * np.tanh(gates / 2)
        cell = forget_gate * cell + input_gate * np.tanh(gates[2])
        hidden = output_gate * np.tanh(cell)
    return np.asarray(output_weights @ hidden + offset)
