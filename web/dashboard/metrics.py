"""The Prometheus metrics. docs/dashboard.md lists them."""

from collections import Counter
from collections.abc import Iterable

from prometheus_client import Metric
from prometheus_client.registry import Collector

from enaam.web.dashboard.alerts import SITE_ALERTS, Alerts
from enaam.web.dashboard.monitor import Monitor
from enaam.web.dashboard.network import WatchedNetwork
from enaam.web.dashboard.site import MARKS, STATES, count_vms, is_running

_GAUGES = {
    "broker_connected": "1 while the dashboard is connected to the broker",
    "sites": "Sites in each state",
    "sites_marked": "Sites with a device fault, a grid outage, a hold or in shadow mode",
    "controllers_offline": "Clusters whose controller has said, or willed, that it is offline",
    "consumed_kwh": "Energy used so far, under the policy and under always-on",
    "grid_kwh": "Grid energy so far, under the policy and under always-on",
    "cost": "Cost so far, under the policy and under always-on",
    "fuel_liters": "Fuel burnt so far, under the policy and under always-on",
    "edge_served_ratio": "Share of edge work served so far, under the policy and under always-on",
    "service_target_ratio": "The share of edge work that the network's controllers aim to serve",
    "alert": "1 for each open alert, on a site or a cluster",
    "history_writable": "1 while the history can be written, if there is one",
    "site_marked": "1 for a site's device fault, grid outage, hold or shadow mode",
    "site_silent_seconds": "Wall time since the last telemetry of a site's most silent agent",
    "site_battery_ratio": "Stored energy as a share of the capacity",
    "site_autonomy_seconds": "Without the grid, how long the battery lasts at full load",
    "site_state": "1 for the state that a site is in",
    "site_load_ratio": "Load of a site's own users, where 1 fills a radio",
    "site_layers": "Awake layers, at a site whose layers can sleep",
    "site_generator_running": "1 while a site's generator runs",
    "site_vms": "Running VMs",
    "site_battery_wh": "Stored energy",
    "site_solar_watts": "Solar power over the last step",
    "site_grid_watts": "Grid power over the last step",
}


class Snapshot(Collector):
    """All metrics at one moment, which another thread can write out while messages arrive."""

    def __init__(
        self,
        monitor: Monitor,
        connected: bool,
        alerts: Alerts | None = None,
        history_writable: bool | None = None,
    ) -> None:
        self._metrics = {n: Metric(f"enaam_{n}", text, "gauge") for n, text in _GAUGES.items()}
        self._set("broker_connected", connected)
        self._set("history_writable", history_writable)
        for name, found in alerts.open.items() if alerts else ():
            for kind, subject in found:
                about = {"site" if kind in SITE_ALERTS else "cluster": subject}
                self._set("alert", 1, network=name, alert=kind, **about)
        received = Metric("enaam_messages", "Messages received", "counter")
        received.add_sample("enaam_messages_total", {}, monitor.received)
        dropped = Metric("enaam_messages_dropped", "Messages dropped, by cause", "counter")
        for cause, count in monitor.dropped.items():
            dropped.add_sample("enaam_messages_dropped_total", {"cause": cause}, count)
        self._metrics |= {"received": received, "dropped": dropped}
        for network in monitor.networks.values():
            self._add_counts(network)
            self._add_totals(network)
            self._add_sites(network, monitor.now_s())

    def collect(self) -> Iterable[Metric]:
        """The metrics as they were when the snapshot was made."""
        return self._metrics.values()

    def _add_counts(self, network: WatchedNetwork) -> None:
        states = Counter(site.state for site in network.sites.values())
        marks = Counter(mark for site in network.sites.values() for mark in site.marks())
        for state in STATES:
            self._set("sites", states[state], network=network.name, state=state)
        for mark in MARKS:
            self._set("sites_marked", marks[mark], network=network.name, mark=mark)
        offline = sum(not online for online in network.clusters.values())
        self._set("controllers_offline", offline, network=network.name)
        self._set("service_target_ratio", network.service_target, network=network.name)

    def _add_totals(self, network: WatchedNetwork) -> None:
        if network.account is None:
            return
        result = network.account.result()
        for side, totals in (("policy", result.totals), ("always-on", result.baseline)):
            labels = {"network": network.name, "basis": result.basis, "side": side}
            self._set("consumed_kwh", totals.consumed_kwh, **labels)
            self._set("grid_kwh", totals.grid_kwh, **labels)
            self._set("fuel_liters", totals.fuel_l, **labels)
            self._set("edge_served_ratio", totals.edge_served, **labels)
            if result.currency is not None:
                self._set("cost", totals.cost, currency=result.currency, **labels)

    def _add_sites(self, network: WatchedNetwork, now_s: float) -> None:
        """Add each site's gauges. A silent agent's readings are left out, not frozen."""
        since_s = now_s - network.stale_after_s
        for site in network.sites.values():
            labels = {"network": network.name, "site": site.id}
            self._set("site_state", 1, state=site.state, **labels)
            for mark in site.marks():
                self._set("site_marked", 1, mark=mark, **labels)
            heard_s = max(min(stream.heard_s for stream in site.streams.values()), site.known_s)
            self._set("site_silent_seconds", round(now_s - heard_s, 1), **labels)
            if (bs := site.bs.latest) and not site.bs.silent(since_s):
                self._set("site_load_ratio", bs.offered, **labels)
                self._set("site_layers", bs.layers, **labels)
            if (server := site.hypervisor.latest) and not site.hypervisor.silent(since_s):
                self._set("site_vms", count_vms(server.vms), **labels)
            if (energy := site.energy.latest) and not site.energy.silent(since_s):
                self._set("site_battery_wh", energy.battery_wh, **labels)
                if energy.battery_wh is not None and site.layout and site.layout.battery_wh:
                    share = energy.battery_wh / site.layout.battery_wh
                    self._set("site_battery_ratio", round(share, 4), **labels)
                self._set("site_autonomy_seconds", energy.autonomy_s, **labels)
                self._set("site_solar_watts", energy.solar_w, **labels)
                self._set("site_grid_watts", energy.grid_w, **labels)
                self._set("site_generator_running", is_running(energy.generator), **labels)

    def _set(self, name: str, value: float | None, **labels: str) -> None:
        if value is not None:
            self._metrics[name].add_sample(f"enaam_{name}", labels, value)
