"""A satellite's land-surface temperatures, predicted under a mask of clouds, beside GPBoost.

The split is that of the competition of Heaton et al. (2019, doi:10.1007/s13253-018-00348-w).
"""

import argparse
import time
from pathlib import Path

import numpy as np

from benchmarks.isolation import isolated, show
from jaxmfgp import metrics


def read(folder):
    tables = (
        np.loadtxt(folder / f"{n}.csv.gz", delimiter=",", skiprows=1) for n in ("high", "test")
    )
    # Copies, because GPBoost 1.8 misreads a view of an array's column.
    return [(table[:, :-1].copy(), table[:, -1].copy()) for table in tables]


def ours(x, z, **options):
    import jaxmfgp as mf

    model = mf.fit([(x, z)], **{"preset": None} | options)
    print(model.structure[0])

    def predict(points):
        p = model.predict(points)
        return p.mean, p.variance + p.noise_variance

    return predict


def gpboost(x, z):
    """An exponential kernel, a constant trend and as many neighbours as jaxmfgp uses."""
    from gpboost import GPModel

    model = GPModel(
        gp_coords=x, cov_function="exponential", gp_approx="vecchia", num_neighbors=20, seed=0
    )
    model.fit(y=z, X=np.ones((len(z), 1)))
    model.set_prediction_data(num_neighbors_pred=80)  # its default is 40

    def predict(points):
        p = model.predict(gp_coords_pred=points, X_pred=np.ones((len(points), 1)), predict_var=True)
        return p["mu"], p["var"]

    return predict


def scored(fit, folder, options):
    """CRPS and coverage are those of a Gaussian with the predicted mean and variance."""
    (x, z), (x_test, z_test) = read(folder)
    start = time.perf_counter()
    predict = fit(x, z, **options)
    fitted = time.perf_counter()
    mean, variance = predict(x_test)
    end = time.perf_counter()
    return {
        "rmse": np.sqrt(np.mean((z_test - mean) ** 2)),
        "crps": metrics.crps(z_test, mean, variance),
        "cover95": metrics.coverage(z_test, mean, variance),
        "fit_seconds": fitted - start,
        "predict_seconds": end - fitted,
    }


METHODS = {
    "preset": (ours, {"preset": "auto"}),
    "exponential": (ours, {"approximation": "vecchia", "kernel": "matern12"}),
    "inducing": (ours, {"preset": "auto", "approximation": "inducing"}),
    "gpboost": (gpboost, {}),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds high.csv.gz and test.csv.gz")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    args = parser.parse_args()
    for name in args.methods:
        fit, options = METHODS[name]
        show(name, isolated(scored, fit, args.folder, options))


if __name__ == "__main__":
    main()
