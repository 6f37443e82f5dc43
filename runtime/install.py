"""What to tell a user whose install lacks a package, as that of `deploy/setup.sh site` does.

enaam is on no package registry, so every remedy is a command to run in its checkout.
"""

import re
import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from enaam.model.errors import InputError

# deploy/setup.sh leaves this file in a virtual environment that holds only a site's packages.
SITE_STAMP = "enaam-site.stamp"


def how_to_install(extra: str | None = None) -> str:
    """The sentence that says how to add an extra to this environment, or how to complete it."""
    if Path(sys.prefix, SITE_STAMP).exists():
        command = f"ENAAM_VENV={shlex.quote(sys.prefix)} deploy/setup.sh"
        command += f" site {extra}" if extra else ""
    else:
        command = f"pip install '.[{extra}]'" if extra else "pip install ."
    return f"In enaam's checkout, run: {command}"


@contextmanager
def needs_full_install(what: str) -> Iterator[None]:
    """Turn a failed import into an `InputError` saying that `what` needs the full install.

    If the install is complete already, the failure is a bug and keeps its traceback.
    """
    try:
        yield
    except ModuleNotFoundError as error:
        package = (error.name or "enaam").partition(".")[0]
        if package == "enaam" or _is_complete():
            raise
        raise InputError(
            f"{what} needs the full install ({package} is missing). {how_to_install()}"
        ) from None


def _is_complete() -> bool:
    """Whether every dependency outside the extras is installed."""
    from importlib import metadata  # Slow to import, and needed only after a failure.

    try:
        for requirement in metadata.requires("enaam") or ():
            if ";" not in requirement:
                metadata.distribution(re.split(r"[^\w.-]", requirement)[0])
    except metadata.PackageNotFoundError:
        return False
    return True
