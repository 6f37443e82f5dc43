import json
import re
import runpy
from pathlib import Path

import pytest
import support

import enaam


@pytest.fixture
def example(tmp_path):
    page = (support.ROOT / "docs/python.md").read_text()
    (tmp_path / "mine.py").write_text(re.search(r"```python\n(.*?)```", page, re.S)[1])
    return tmp_path / "mine.py"


def test_the_example_gives_the_same_result_from_python_and_from_the_command_line(example):
    result = runpy.run_path(str(example), run_name="__main__")["result"]
    used = result.totals["consumed_kwh"]
    assert used["QuietNights"] < used["always-on"]
    assert result.steps["consumed_wh"].sum() / 1000 == pytest.approx(used["QuietNights"], abs=0.01)
    assert "asleep" in set(result.steps["radio"])

    plugins = ["--policy", "mine.py:QuietNights", "--forecaster", "mine:Smoothed"]
    done = support.enaam("simulate", *plugins, "--days", 0.25, "--out", "out", cwd=example.parent)
    assert done.returncode == 0, done.stderr
    assert enaam.read_run(example.parent / "out").steps.equals(result.steps)


async def test_an_error_in_a_policy_reaches_a_caller_that_has_an_event_loop(tmp_path):
    class Broken(enaam.Policy):
        forecaster = "last"

        def handoffs(self, now):
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        enaam.simulate(enaam.load_scenario(), Broken, out=tmp_path)
    assert json.loads((tmp_path / "summary.json").read_text())["status"] == "failed"


@pytest.mark.parametrize("damage", [Path.unlink, lambda path: path.write_text("what\n")])
def test_a_run_without_a_sound_ledger_is_bad_input(tmp_path, damage):
    enaam.simulate(enaam.load_scenario(days=0.01), "always-on", forecaster="last", out=tmp_path)
    damage(tmp_path / "steps.csv")
    with pytest.raises(enaam.InputError, match=r"steps\.csv"):
        enaam.read_run(tmp_path)


def test_every_public_name_imports_and_is_documented():
    page = (support.ROOT / "docs/python.md").read_text()
    for name in enaam.__all__:
        assert getattr(enaam, name).__name__ == name
        assert f"`{name}" in page
