"""A network is upgraded one machine at a time, so both versions must work side by side."""

import re

import pytest
from compat.releases import ROLES, TODAY, stage

# The other causes come of timing, or of a hold.
MISUNDERSTOOD = ("malformed", "version", "oversized", "unknown-site", "unsafe")
HOSTS = {"a": "b", "c": "d"}


def obeys(it, site, role):
    """The commands that the agent has reported as being in force."""
    reports = it.on(f"site/{site}/{role}/telemetry")
    in_force = {(each["epoch"], each.get("command")) for each in reports}
    sent = it.on(f"control/{site}/{role}")
    return [each for each in sent if (each["epoch"], each["id"]) in in_force]


def sleeps_on(it, guest, host):
    """Both say so of the same step."""
    asleep = {
        each["time"]
        for each in it.on(f"site/{guest}/bs/telemetry")
        if (each["radio"], each.get("host")) == ("asleep", host)
    }
    hosting = it.on(f"site/{host}/bs/telemetry")
    return asleep & {each["time"] for each in hosting if guest in each["guests"]}


def said(it, sender, receiver):
    return {each["kind"] for each in it.on(f"site/{sender}/handoff/{receiver}")}


def runs_the_commanded_vms(it, site):
    commanded = {each["vms"] for each in obeys(it, site, "hypervisor")}
    return commanded & {each["vms"] for each in it.calls(site, "set_vms")}


@pytest.mark.parametrize(
    ("controller", "sites"),
    [
        ("today", {"release": "abcd"}),
        ("release", {"today": "abcd"}),
        ("today", {"release": "ad", "today": "bc"}),
    ],
    ids=["older-sites", "older-controller", "each-hosts-the-other"],
)
def test_sites_sleep_and_obey_and_nothing_is_misunderstood(release, tmp_path, controller, sites):
    codes = {"today": TODAY, "release": release}
    assert release.folder != TODAY.folder
    with stage(tmp_path) as it:
        running = [it.serve(codes[controller], "controller", state="controller")]
        for version, names in sites.items():
            running.append(it.serve(codes[version], "site", "--site", *names, state=version))

        it.until(lambda: all(sleeps_on(it, *pair) for pair in HOSTS.items()))
        assert all(it.calls(guest, "sleep", host=host) for guest, host in HOSTS.items())
        it.until(lambda: all("renew" in said(it, *pair) for pair in HOSTS.items()))
        it.until(lambda: all(obeys(it, site, role) for site in "abcd" for role in ROLES))
        it.until(lambda: all(runs_the_commanded_vms(it, site) for site in "abcd"))
        it.until(lambda: it.on("cluster/c1/savings"))

        hold = ("hold", it.scenario, "--site", "b", "d", "--broker", it.url)
        it.start(codes[controller], "override", *hold).finish()
        it.until(lambda: all(it.latest(host, "bs").get("mode") == "held" for host in "bd"))
        it.until(lambda: all("release" in said(it, *pair) for pair in HOSTS.items()))
        it.until(lambda: all(it.latest(guest, "bs")["radio"] == "awake" for guest in HOSTS))

        output = "".join(process.stop() for process in running)
        statuses = it.on("site/+/+/status") + it.on("cluster/c1/status")
        assert {cause for each in statuses for cause in each["dropped"]}.isdisjoint(MISUNDERSTOOD)
        assert not re.search(rf"dropped .*\(({'|'.join(MISUNDERSTOOD)})|Traceback", output), output
