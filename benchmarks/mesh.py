"""Choosing each run's mesh size, against running only on the finest mesh, at the same cost."""

import argparse
import warnings
from functools import cache

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

import jaxmfgp as mf
from benchmarks.isolation import show

FINEST, COARSEST = 1 / 40, 1 / 6
BUDGET, FIRST_COST = 16, 6  # in runs on the finest mesh


def cost(x):
    """A fixed overhead, and then the cube of the cells along a side. It is 1 on the finest mesh."""
    return 0.1 + 0.9 * (FINEST / x[:, -1]) ** 3


@cache
def temperature(a, b, c, cells):
    """The log mean square of u, by finite differences, where -laplacian(u) + wind . grad(u) = heat.

    The heat source is at (a, b), and c turns the wind. u is 0 on the edges of the unit square.
    """
    h, t = 1 / cells, np.arange(1, cells) / cells
    one, wind = sparse.eye(cells - 1), 10 * np.array([np.cos(3 * c), np.sin(3 * c)])
    along = [
        sparse.diags([-1 - w * h / 2, 2, -1 + w * h / 2], [-1, 0, 1], one.shape) / h**2
        for w in wind
    ]
    heat = 100 * np.exp(-((t[:, None] - 0.2 - 0.6 * a) ** 2 + (t - 0.2 - 0.6 * b) ** 2) / 0.06)
    u = spsolve((sparse.kron(along[0], one) + sparse.kron(one, along[1])).tocsc(), heat.ravel())
    return np.log(u @ u * h**2)


def solved(x):
    """The inputs with the mesh sizes that were really used, and the outputs."""
    cells = (1 / x[:, -1]).round().astype(int)
    z = [temperature(*point[:-1], n) for point, n in zip(x, cells, strict=True)]
    return np.c_[x[:, :-1], 1 / cells], np.array(z)


def at_finest(x):
    return np.c_[x, np.full(len(x), FINEST)]


def final_model(chooses_mesh, seed):
    """Both loops spend the same on their first design, and then the rest of the budget."""
    bounds = [(0, 1)] * 3 + [(FINEST, COARSEST if chooses_mesh else FINEST)]
    if chooses_mesh:
        (x,) = mf.designs.nested([28], bounds, seed=seed)
    else:
        x = at_finest(*mf.designs.nested([FIRST_COST], bounds[:3], seed=seed))
    x, z = solved(x)
    model, left, step = mf.fit([(x, z)], preset=None), BUDGET - cost(x).sum(), 0
    while left >= cost(np.array([[bounds[-1][1]]]))[0] - 1e-9:

        def affordable(x, left=left):
            costs = cost(np.c_[1 / (1 / x[:, -1]).round()])
            return np.where(costs <= left + 1e-9, costs, np.inf)

        options = {"costs": affordable, "fidelity": {3: FINEST}}
        x, z = solved(mf.suggest(model, bounds=bounds, seed=step, **options).x[None])
        left, step = left - cost(x)[0], step + 1
        model = model.update(x, z, refit=not chooses_mesh or step % 4 == 0)
    return mf.fit(model.levels, preset=None)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    args = parser.parse_args()
    warnings.simplefilter("ignore", mf.FitWarning)
    test, truth = solved(at_finest(np.random.default_rng(0).random((500, 3))))
    for chooses_mesh in (True, False):
        models = [final_model(chooses_mesh, seed) for seed in range(args.seeds)]
        errors = [np.sqrt(np.mean((m.predict_mean(test) - truth) ** 2)) for m in models]
        figures = {"rmse/sd": np.median(errors), "worst": max(errors), "best": min(errors)}
        figures = {name: value / truth.std() for name, value in figures.items()}
        figures["runs"] = np.median([len(model.levels[0].z) for model in models])
        show("any mesh" if chooses_mesh else "the finest mesh alone", figures)
    coarse = solved(np.c_[test[:, :3], np.full(len(test), COARSEST)])[1]
    show(
        "the coarsest mesh's own error",
        {"rmse/sd": np.mean((coarse - truth) ** 2) ** 0.5 / truth.std()},
    )


if __name__ == "__main__":
    main()
