"""Spend a budget on a simulator with a cheap and a costly setting."""

import matplotlib.pyplot as plt
import numpy as np

import jaxmfgp as mf
from jaxmfgp import plots

simulator, rng = mf.problems.sine, np.random.default_rng(0)
costs, budget = np.array([1.0, 10.0]), 32
first = model = mf.fit(simulator.sample((20, 5), seed=rng))

while budget >= costs.min():
    affordable = np.where(costs <= budget, costs, np.inf)
    pick = mf.suggest(model, bounds=[(0, 2)], costs=affordable, seed=int(budget))
    z = simulator.observe([pick.x], level=pick.level, seed=rng)  # your solver goes here
    model = model.update(pick.x, z, level=pick.level)
    budget -= costs[pick.level]

test = simulator.test_set()
figure, axes = plt.subplots(1, 2, figsize=(10, 3.6), sharey=True, layout="constrained")
for label, fit, ax in zip(("before", "after"), (first, model), axes, strict=True):
    rows = "/".join(str(len(level.z)) for level in fit.levels)
    print(f"{label}: {rows} rows, Q2 {mf.metrics.q2(test.truth, fit.predict_mean(test.x)):.3f}")
    plots.fit_slice(fit, bounds=(0, 2), ax=ax).set_title(f"{label}: {rows} rows")
figure.savefig("budget.png", dpi=90)
