"""Extrapolate from coarse meshes to a finer one, and choose the mesh of the next run."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jaxmfgp as mf
from jaxmfgp import plots


def heat_flow(loss, cells):
    """Through the base of a cooling fin, from finite differences for u'' = loss² u."""
    matrix = (
        np.diag(np.full(cells, 2 + (loss / cells) ** 2)) - np.eye(cells, k=1) - np.eye(cells, k=-1)
    )
    matrix[-1, -2] = -2  # no heat leaves the tip
    return (1 - np.linalg.solve(matrix, np.eye(cells)[0])[0]) * cells


# Runs on meshes of 5 to 20 cells. The mesh size is an input like any other.
loss, size = mf.designs.nested([30], [(1, 4), (1 / 20, 1 / 5)])[0].T
cells = (1 / size).round().astype(int)
runs = pd.DataFrame({"loss": loss, "mesh_size": 1 / cells, "flow": [*map(heat_flow, loss, cells)]})
model = mf.fit([runs])

p = model.predict(pd.DataFrame({"loss": [3.0], "mesh_size": [1 / 200]}))
(lower,), (upper,) = p.interval()
finest, truth = heat_flow(3.0, 20), heat_flow(3.0, 200)
print(f"On 200 cells: predicted {p.mean[0]:.3f}, from {lower:.3f} to {upper:.3f}; true {truth:.3f}")
print(f"On the finest mesh that was run: {finest:.3f}")

pick = mf.suggest(
    model,
    bounds={"loss": (1, 4), "mesh_size": (1 / 200, 1 / 5)},
    fidelity={"mesh_size": 1 / 200},  # what matters is the accuracy on this mesh
    costs=lambda x: 100 + x[:, 1] ** -2,  # an overhead, and the square of the number of cells
)
print(pick)

ax = plots.fit_slice(model, along="mesh_size", at=[3.0, 0], bounds=(0, 0.2))
meshes = np.array([5, 8, 20, 50, 200])
ax.plot(1 / meshes, [heat_flow(3.0, n) for n in meshes], "kx", label="the solver, at loss = 3")
ax.set_ylim(2.1, 3.2)
ax.legend()
plt.savefig("mesh.png", dpi=90)
