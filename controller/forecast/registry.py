"""The built-in forecasters by name, and fitting with a fallback."""

import difflib
import inspect

from enaam.controller.forecast.base import CannotFitError, Forecaster, ForecastTask
from enaam.controller.forecast.lstm import Lstm
from enaam.controller.forecast.pooled.forecaster import Pooled
from enaam.controller.forecast.simple import Last, Seasonal, Yesterday
from enaam.model.errors import InputError
from enaam.scenario.series import Array

_BUILT_IN: dict[str, type[Forecaster]] = {
    "last": Last,
    "yesterday": Yesterday,
    "seasonal": Seasonal,
    "lstm": Lstm,
    "pooled": Pooled,
}
NAMES = tuple(_BUILT_IN)


def check_name(name: str) -> None:
    """Raise an `InputError` that lists the choices, unless `name` is a built-in forecaster."""
    if name not in NAMES:
        close = difflib.get_close_matches(name.lower(), NAMES, n=1)
        hint = f" Did you mean {close[0]}?" if close else ""
        raise InputError(
            f"There is no forecaster {name!r}.{hint} Choose from {', '.join(NAMES)}, "
            "or name a class of your own as module:Class or file.py:Class."
        )


def fit_forecaster(
    kind: str | type[Forecaster], task: ForecastTask, start_s: float, history: Array
) -> Forecaster:
    """A fitted forecaster of that kind or, if it cannot be fitted, the seasonal one."""
    if isinstance(kind, str):
        check_name(kind)
        kind = _BUILT_IN[kind]
    if inspect.isabstract(kind):
        missing = ", ".join(sorted(kind.__abstractmethods__))
        raise InputError(f"The forecaster {kind.__name__} is not complete. Define {missing}.")
    forecaster = kind(task)
    try:
        forecaster.fit(start_s, history)
    except CannotFitError as reason:
        task.notify(f"{reason}; using the seasonal forecaster.")
        return fit_forecaster(Seasonal, task, start_s, history)
    return forecaster
