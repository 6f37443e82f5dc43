"""A policy whose decisions are known beforehand, and a forecaster that notes what it is given."""

import json
from pathlib import Path

import enaam
import numpy as np


class Fixed(enaam.Policy):
    forecaster = "last"

    def handoffs(self, now):
        return {"a": "b"}

    def vms(self, now, hosts):
        return {"a": enaam.Vms.parse("1@4"), "b": enaam.Vms.parse("12@8 1@4")}

    def battery_floors(self, now, hosts, vms):
        return {"a": 2000.0, "b": 1800.0}


class Noting(enaam.Forecaster):
    """Writes to QUANTITY.journal in the working folder."""

    def fit(self, start_s, history):
        for row, values in enumerate(history):
            self.observe(start_s + row * self.task.timing.step_s, values)

    def observe(self, time_s, values):
        by_site = {site.id: float(value) for site, value in zip(self.task.sites, values)}
        with Path(f"{self.task.quantity}.journal").open("a") as file:
            file.write(json.dumps({"time_s": time_s, "values": by_site}) + "\n")

    def predict(self, time_s, steps):
        return np.full((steps, len(self.task.sites)), 0.1)
