"""Load a user's own class, named as `module:Class` or `path/to/file.py:Class`."""

import hashlib
import importlib
import importlib.util
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from enaam.model.errors import InputError


def load_class(spec: str, base: type[Any]) -> type[Any]:
    """Import the subclass of `base` that `spec` names, or raise `InputError`."""
    source, _, name = spec.rpartition(":")
    try:
        module = _load_file(Path(source)) if source.endswith(".py") else _load_module(source)
    except Exception as error:
        raise InputError(
            f"{spec}: cannot load {source!r} ({type(error).__name__}: {error}). "
            "Name a class as module:Class or path/to/file.py:Class."
        ) from None
    found = getattr(module, name, None)
    if not (isinstance(found, type) and issubclass(found, base)):
        raise InputError(f"{spec}: {source} has no subclass of enaam.{base.__name__} named {name}.")
    return found


def _load_module(name: str) -> ModuleType:
    # The `enaam` script, unlike `python -m`, does not search the working folder.
    if "" not in sys.path:
        sys.path.append("")
    return importlib.import_module(name)


def _load_file(path: Path) -> ModuleType:
    name = "enaam_plugin_" + hashlib.sha256(bytes(path.resolve())).hexdigest()[:12]
    if name not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, path)
        if spec is None or spec.loader is None:
            raise ImportError("not a Python file")
        module = sys.modules[name] = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(module)
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]
