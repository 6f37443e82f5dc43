"""The package as users install it, away from the checkout."""

import json
import os
import shutil
import subprocess
import sys
import zipfile

import pytest
from support import LAYERS, ROOT, tool


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_a_wheel_holds_every_source_file_and_plays_the_demo(tmp_path):
    if not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    names = run(tool("git"), "ls-files", cwd=ROOT).splitlines()
    for name in names:
        (tmp_path / "source" / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, tmp_path / "source" / name)
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", tmp_path / "source")
    with zipfile.ZipFile(next(tmp_path.glob("source/dist/*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
        packed = {
            name.removeprefix("enaam/") for name in wheel.namelist() if "dist-info" not in name
        }
    source = {name for name in names if name.split("/")[0] in LAYERS}
    assert packed == source | {"__init__.py", "__main__.py", "py.typed"}

    away = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path / "site")}}
    where = run(sys.executable, "-c", "import enaam.lab.run.runner as m; print(m.__file__)", **away)
    assert where.startswith(str(tmp_path / "site"))
    run(sys.executable, "-m", "enaam", "run", "--port", 0, "--days", 1 / 12, "--out", "out", **away)
    assert json.loads((tmp_path / "out/summary.json").read_text())["totals"]["asleep_share"] > 0
