"""Uses each member that docs/python.md names. Written for ../scenario."""

import random

import enaam
import numpy as np

SITES = ["s01", "s02", "s03"]
CALLED = set()
RADIO = ["idle_w", "full_w", "sleep_w"]
SERVER = [
    "idle_w", "vm_idle_w", "vm_full_w", "vm_switch_wh", "data_w_per_mb", "min_vms", "max_vms",
    "vm_max_mb", "deadline_s", "full_load_mb", "edge_share",
]
BATTERY = ["capacity_wh", "initial", "low", "up", "efficiency", "max_w"]


class Flat(enaam.Forecaster):
    def fit(self, start_s, history):
        CALLED.add(f"fit {self.task.quantity}")
        assert history.shape[1] == len(self.task.sites) == 3
        assert (self.task.timing.step_s, self.task.timing.slot_s) == (600, 1800)
        assert (self.task.timezone, self.task.seed) == ("America/New_York", 7)
        self.level = {"load": 0.1, "solar": 50.0}[self.task.quantity]

    def observe(self, time_s, values):
        CALLED.add("observe")
        assert values.shape == (3,)

    def predict(self, time_s, steps):
        CALLED.add("predict")
        return np.full((steps, 3), self.level)

    def quantile(self, time_s, steps, level):
        CALLED.add("quantile")
        return self.predict(time_s, steps) * (1 + level)


class Thorough(enaam.Policy):
    forecaster = "last"
    every_step = True
    reflexes = True
    crosses_borders = True

    def handoffs(self, now):
        CALLED.add("handoffs")
        assert super().handoffs(now) == {}
        self.look_at_the_network()
        self.look_at_the_forecasts(now)
        for site in SITES:
            seen = now.sites[site]
            if seen.trouble:
                return {}
            assert seen.offered is None or seen.offered >= 0
            assert 0 < seen.battery_wh <= 2400
            assert isinstance(seen.vms, enaam.Vms)
            assert seen.grid_ok is True
        if now.sites["s01"].host == "s02" and "s01" in now.sites["s02"].guests:
            CALLED.add("saw the guest")
        assert now.may_sleep("s01")
        assert list(now.candidates("s01")) == ["s02"]
        now.explain("s01", "it is always s01")
        return {"s01": self.next_host(now, {}, "s01")}

    def next_host(self, now, hosts, guest):
        return super().next_host(now, hosts, guest)

    def vms(self, now, hosts):
        CALLED.add("vms")
        assert all(isinstance(each, enaam.Vms) for each in super().vms(now, hosts).values())
        server = self.network.sites["s02"].server
        return {"s02": server.allocate(server.work_mb(1.0))}

    def battery_floors(self, now, hosts, vms):
        CALLED.add("battery_floors")
        assert super().battery_floors(now, hosts, vms) == {}
        return {"s03": 2400.0}

    def look_at_the_network(self):
        cluster, network = self.cluster, self.network
        assert list(cluster.members) == list(cluster.known) == SITES
        assert [cluster.column[site] for site in SITES] == [0, 1, 2]
        assert sorted(network.neighbours["s02"]) == ["s01", "s03"]
        assert (network.timing.step_s, network.timing.slot_s) == (600, 1800)
        site = network.sites["s01"]
        for part, keys in ((site.radio, RADIO), (site.server, SERVER), (site.battery, BATTERY)):
            assert all(getattr(part, key) >= 0 for key in keys)
        assert list(site.server.rates_mb_s) == [4, 8, 12, 16, 20]

    def look_at_the_forecasts(self, now):
        def is_all(array, shape, value):
            return array.shape == shape and np.allclose(array, value)

        assert isinstance(now, enaam.Situation)
        assert isinstance(now.random, random.Random)
        assert now.time_s % 600 == 0 and now.time_s > 1.7e9
        assert is_all(now.load(4), (4, 3), 0.1)
        assert is_all(now.load(steps=4, level=0.9), (4, 3), 0.19)
        assert is_all(now.solar_w(2), (2, 3), 50)
        assert is_all(now.solar_w(steps=2, level=0.1), (2, 3), 55)
        assert is_all(now.slot_load, (3, 3), 0.1)
        assert is_all(now.slot_solar_w, (3, 3), 50)
        assert is_all(now.prices(steps=2), (2,), 0.3)
        assert is_all(now.carbon(steps=2), (2,), 300)
        assert is_all(now.pooled(load=now.load(1), hosts={"s01": "s02"}), (1, 3), [0, 0.2, 0.1])
