"""Spend a budget on a simulator with a cheap and a costly setting."""

import matplotlib.pyplot as plt
import numpy as np

import jaxmfgp as mf
from jaxmfgp import plots

simulator, rng = mf.problems.sine, np.random.default_rng(0)


def cheap(x):  # your solvers go here
    return simulator.observe([x], level=0, seed=rng)


def costly(x):
    return simulator.observe([x], level=1, seed=rng)


campaign = mf.Campaign(bounds=[(0, 2)], costs=(1, 10), budget=100, goal="surrogate")
campaign.run([cheap, costly])
print(campaign)

model, test = campaign.model, simulator.test_set()
print(f"Q2 {mf.metrics.q2(test.truth, model.predict_mean(test.x)):.3f}")
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
spent = np.cumsum([run.cost for run in campaign.runs])
colours = [f"C{run.level}" for run in campaign.runs]
left.scatter(spent, [run.x[0] for run in campaign.runs], c=colours)
left.set(xlabel="cost so far", ylabel="x0", title="the runs, in order")
plots.fit_slice(model, bounds=(0, 2), ax=right).set_title("the model at the end")
figure.savefig("budget.png", dpi=90)
