"""From two tables to a checked model, and the inputs that matter."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jaxmfgp as mf
from jaxmfgp import plots

rng = np.random.default_rng(0)


def write_runs(path, n, stall, noise):
    """Stands for a solver or a wind tunnel. The cheap one, with less `stall`, is too hopeful."""
    angle, camber = mf.designs.maximin_lhs(n, [(0, 20), (0, 6)], seed=rng).T
    lift = 0.11 * (angle + camber) - stall * np.logaddexp(0, (angle - 12) / 2)
    table = pd.DataFrame({"angle": angle, "camber": camber, "lift": rng.normal(lift, noise)})
    if n > 50:
        table.loc[7, "lift"] = -999  # a run that diverged
    table.to_csv(path, index=False)


write_runs("solver.csv", 75, stall=0.25, noise=0.04)
write_runs("tunnel.csv", 14, stall=0.35, noise=0.02)

model = mf.fit([pd.read_csv("solver.csv"), pd.read_csv("tunnel.csv")])
print(*model.structure, sep="\n")
print(model.leave_one_out())
print(model.compare_with_high_only())
print(indices := mf.sensitivity(model))
model.save("lift.npz")

figure, axes = plt.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
plots.fit_slice(model, along="angle", ax=axes[0])
plots.leave_one_out(model, ax=axes[1])
plots.sensitivity(indices, ax=axes[2])
figure.savefig("two_tables.png", dpi=90)
