"""Generated cells whose hourly load is mostly near zero, with frequent bursts."""

from dataclasses import replace

import numpy as np

from enaam.scenario.synthetic.generate import generated_scenario

BURST_CHANCE, BURST_SIZE = 0.08, 10


def bursty_scenario(sites=24, days=10, history_days=20, seed=0):
    """A burst is about ten times its cell's mean, and is likelier by day. None can be foreseen."""
    scenario = generated_scenario(sites, days, history_days, seed, step_minutes=60)
    random, past = np.random.default_rng(seed), len(scenario.history)
    shape = (past + len(scenario.run), sites)
    means = random.uniform(0.02, 0.08, sites)
    by_day = 1 + 0.6 * np.sin((np.arange(shape[0])[:, None] - 9) / 24 * 2 * np.pi)
    bursts = BURST_SIZE * means * random.uniform(0.7, 1.3, shape)
    rest = (
        (1 - BURST_CHANCE * BURST_SIZE) / (1 - BURST_CHANCE) * means * random.exponential(1, shape)
    )
    load = np.where(random.random(shape) < BURST_CHANCE * by_day, bursts, rest).round(4)
    history, run = (
        replace(scenario.history, load=load[:past]),
        replace(scenario.run, load=load[past:]),
    )
    return replace(scenario, history=history, run=run)
