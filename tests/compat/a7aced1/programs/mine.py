import enaam
import numpy as np


class QuietNights(enaam.Policy):
    """Put a site to sleep whenever its forecast load is under 0.15."""

    def handoffs(self, now):
        hosts = {}
        for site in self.cluster.members:
            load = now.slot_load[0, self.cluster.column[site]]
            if load < 0.15 and site not in hosts.values():
                if host := self.next_host(now, hosts, site):
                    hosts[site] = host
                    now.explain(site, f"quiet: load {load:.2f}")
        return hosts


class Smoothed(enaam.Forecaster):
    """An exponential moving average."""

    def fit(self, start_s, history):
        self.level = np.zeros(len(self.task.sites))
        for values in history:
            self.observe(start_s, values)

    def observe(self, time_s, values):
        self.level = np.where(np.isnan(values), self.level, (self.level + values) / 2)

    def predict(self, time_s, steps):
        return np.tile(self.level, (steps, 1))


if __name__ == "__main__":
    scenario = enaam.load_scenario(days=0.25)  # The demo, or load_scenario("scenario.toml").
    result = enaam.simulate(scenario, QuietNights, forecaster=Smoothed)
    print(result.totals[["consumed_kwh", "cost", "edge_served"]])
    print(result.steps.groupby("site")["grid_wh"].sum().head())
