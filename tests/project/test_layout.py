"""The rules of the tree itself."""

import ast
import re
import subprocess
import sys

import pytest
from support import LAYERS, ROOT

from enaam.protocols import asyncapi, messages


def imports_of(folder):
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{path}: relative import"
                yield from ((path, f"{node.module}.{alias.name}") for alias in node.names)
            elif isinstance(node, ast.Import):
                yield from ((path, alias.name) for alias in node.names)


@pytest.mark.parametrize("folder", LAYERS)
def test_a_folder_imports_only_from_those_before_it(folder):
    banned = [f"enaam.{later}" for later in LAYERS[LAYERS.index(folder) + 1 :]]
    if folder == "agents":
        banned += ["enaam.controller", "torch", "sklearn"]
    found = [
        (path, name)
        for path, name in imports_of(folder)
        for b in banned
        if f"{name}.".startswith(f"{b}.")
    ]
    assert not found


@pytest.mark.parametrize("module", ["enaam.agents.site", "enaam.lab.run.worker", "enaam.cli.main"])
def test_what_must_start_fast_loads_nothing_heavy(module):
    code = f"import sys, {module}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-P", "-c", code], text=True).split()
    assert not {"torch", "sklearn", "pandas", "numpy", "enaam.controller"} & set(loaded)


def test_the_asyncapi_file_is_current():
    assert (ROOT / "docs/asyncapi.json").read_text() == asyncapi.render(), asyncapi.__doc__


def test_the_asyncapi_file_describes_every_message():
    def leaves(kind):
        return {leaf for sub in kind.__subclasses__() for leaf in leaves(sub)} or {kind}

    ours = {kind for kind in leaves(messages.Message) if kind.__module__.startswith("enaam.")}
    assert ours == {kind for _, kind, _, _ in asyncapi.CHANNELS.values()}


def test_every_link_in_the_docs_leads_to_a_file():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
