"""Programs that were written against the release run unchanged."""

import re
import runpy
import shutil

import pytest
import support
from compat.releases import FROZEN, PROGRAMS, TODAY, stage

import enaam

SCENARIO = FROZEN / "scenario/scenario.toml"


def test_the_example_of_the_python_api_runs_as_a_script():
    result = runpy.run_path(str(PROGRAMS / "mine.py"), run_name="__main__")["result"]
    assert isinstance(result, enaam.Result)
    used = result.totals["consumed_kwh"]
    assert 0 < used["QuietNights"] < used["always-on"]
    assert result.steps["consumed_wh"].sum() / 1000 == pytest.approx(used["QuietNights"], abs=0.01)
    assert "asleep" in set(result.steps["radio"])


def test_the_classes_of_that_example_work_on_the_command_line(tmp_path):
    shutil.copy(PROGRAMS / "mine.py", tmp_path)
    plugins = ("--policy", "mine.py:QuietNights", "--forecaster", "mine.py:Smoothed")
    done = support.enaam("simulate", *plugins, "--days", 0.05, "--out", "out", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    result = enaam.read_run(tmp_path / "out")
    assert result.summary["policy"] == "QuietNights"
    assert "asleep" in set(result.steps["radio"])


def test_a_policy_and_a_forecaster_find_every_documented_member():
    program = runpy.run_path(str(PROGRAMS / "every_member.py"))
    scenario = enaam.load_scenario(SCENARIO)
    result = enaam.simulate(scenario, program["Thorough"], forecaster=program["Flat"], seed=7)
    assert program["CALLED"] == {
        *("fit load", "fit solar", "observe", "predict", "quantile"),
        *("handoffs", "vms", "battery_floors", "saw the guest"),
    }
    last = result.steps.groupby("site").last()
    assert (last.at["s01", "radio"], last.at["s01", "host"]) == ("asleep", "s02")
    assert enaam.Vms.parse(last.at["s02", "vms"]).count == 27
    assert result.steps.query("site == 's03'")["grid_wh"].sum() > 0


@pytest.mark.parametrize(
    ("policy", "forecaster"),
    [
        ("always-on", "last"),
        ("enaam", "yesterday"),
        ("deta-r", "seasonal"),
        ("enaam-plus", "pooled"),
    ],
)
def test_built_in_policies_and_forecasters_keep_their_names(policy, forecaster):
    result = enaam.simulate(enaam.load_scenario(SCENARIO, days=0.05), policy, forecaster=forecaster)
    assert (result.summary["policy"], result.summary["status"]) == (policy, "finished")


def test_vms_read_and_write_the_same_text():
    vms = enaam.Vms.parse("12@8 1@4")
    assert (str(vms), vms.count) == ("12@8 1@4", 13)


def test_a_bad_file_raises_the_public_error_and_exits_with_2(tmp_path):
    with pytest.raises(enaam.InputError):
        enaam.load_scenario(tmp_path / "absent.toml")
    assert support.enaam("check", tmp_path / "absent.toml").returncode == 2


def test_the_doctor_reads_a_vendors_drivers_through_their_entry_points(tmp_path):
    with stage(tmp_path, broker=False) as it:
        it.scenario.write_text(it.scenario.read_text().replace("b = { live = true }", ""))
        (it.folder / "b.fuse").touch()
        doctor = it.start(TODAY, "doctor", it.scenario, "--site", "a", "b")
        doctor.finish(codes=(1,))
        for line in (
            r"ok +a load: 10%",
            r"ok +a radio: awake",
            r"ok +a energy: .*1200 Wh.*40 W.*110 W.*150 W",
            r"ok +a server: 27 VMs",
            r"FAIL +b energy: the fuse has blown",
            r"warn +b server: the licence is for reading only",
        ):
            assert re.search(line, doctor.output), doctor.output
        assert it.journal("a") == it.journal("b") == []


def test_a_vendors_drivers_carry_out_a_users_policy_under_live_control(tmp_path):
    with stage(tmp_path) as it:
        it.serve(TODAY, "controller", "--policy", f"{PROGRAMS}/fixed.py:Fixed", state="controller")
        site = it.serve(TODAY, "site", "--site", "a", "b", state="site")
        sleep = it.until(lambda: it.calls("a", "sleep", host="b", live=True))[0]
        hold = it.until(lambda: it.calls("a", "hold", floor_wh=2000, live=True))[0]
        assert all(0 < each["until_s"] - each["at_s"] <= 1200 for each in (sleep, hold))
        it.until(lambda: it.calls("b", "set_vms", vms="12@8 1@4", count=13, governed=False))
        it.until(lambda: it.latest("a", "bs").get("radio") == "asleep")
        it.until(lambda: it.latest("b", "hypervisor").get("vms") == "12@8 1@4")
        assert it.on("site/b/bs/telemetry")[0]["offered"] == 0.15
        readings = {"battery_wh": 1200, "solar_w": 40, "grid_w": 110, "consumed_w": 150}
        assert readings.items() <= it.latest("a", "energy").items()
        assert {"demand": 0.1, "served": 0.098}.items() <= it.latest("a", "hypervisor").items()

        (it.folder / "b.fuse").touch()
        it.until(lambda: it.latest("b", "energy").get("fault") == "the fuse has blown")

        before = len(it.journal("a"))
        site.stop()
        assert {"wake", "self_use", "set_vms"} <= {e["call"] for e in it.journal("a")[before:]}
        assert it.calls("a", "set_vms")[-1]["count"] == 27
