"""Simulated fields with fine detail: two large levels beside GPBoost, and growth with the rows."""

import argparse
import time
from functools import partial

import numpy as np

from benchmarks.isolation import isolated, show
from jaxmfgp import metrics

SIDE = 2048  # pixels of the unit square
N_TEST = 5000
# The upper level is RHO times the lower, plus a field of this sd and length scale.
RHO, UPPER_SD, UPPER_SCALE = 0.8, 0.3, 0.2
LOWER_SCALES = {0.5: 0.05, 1.5: 0.01}  # by smoothness
CLOUD_COVERS = {0.5: 0.3, 1.5: 0.0}  # likewise
NOISE_SDS = (0.1, 0.05)


def matern_field(smoothness, length_scale, rng):
    """A Gaussian field of variance 1 on the pixels, by filtering white noise."""
    waves = 2 * np.pi * np.fft.fftfreq(SIDE, 1 / SIDE)
    squares = waves[:, None] ** 2 + waves[None] ** 2
    gain = (2 * smoothness / length_scale**2 + squares) ** (-(smoothness + 1) / 2)
    field = np.fft.ifft2(gain * np.fft.fft2(rng.normal(size=(SIDE, SIDE)))).real
    return field.ravel() / field.std()


def two_levels(smoothness, cloud_cover, sizes, seed):
    """The levels, and test rows of the top one. Clouds hide a share of the low level only."""
    rng = np.random.default_rng(seed)
    low = matern_field(smoothness, LOWER_SCALES[smoothness], rng)
    high = RHO * low + UPPER_SD * matern_field(smoothness, UPPER_SCALE, rng)
    clouds = matern_field(1.5, 0.03, rng)
    clear = np.flatnonzero(clouds >= np.quantile(clouds, cloud_cover))

    def observed(field, pixels, noise):
        x = np.column_stack(np.divmod(pixels, SIDE)) / SIDE
        return x, field[pixels] + noise * rng.normal(size=len(pixels))

    test, train = np.split(rng.choice(SIDE**2, N_TEST + sizes[1], replace=False), [N_TEST])
    levels = [observed(low, rng.choice(clear, sizes[0], replace=False), NOISE_SDS[0])]
    return [*levels, observed(high, train, NOISE_SDS[1])], observed(high, test, NOISE_SDS[1])


def ours(levels, smoothness):
    import jaxmfgp as mf

    model = mf.fit(levels)

    def predict(points):
        p = model.predict(points)
        return p.mean, p.variance + p.noise_variance

    return predict


def at_level(x, level):
    return np.ascontiguousarray(np.c_[x, np.full(len(x), level)])


def gpboost_model(levels, smoothness, gp_approx="vecchia", **options):
    """Its two-level model, with as many neighbours as ours. It is told the true smoothness."""
    from gpboost import GPModel

    x = np.vstack([at_level(x, k) for k, (x, _) in enumerate(levels)])
    options |= {"cov_fct_shape": smoothness, "gp_approx": gp_approx, "num_neighbors": 20}
    model = GPModel(gp_coords=x, cov_function="ar1_mf_matern", seed=0, **options)
    model.set_prediction_data(num_neighbors_pred=80)  # its default is 40
    return model, np.concatenate([z for _, z in levels])


def gpboost(levels, smoothness, **options):
    model, z = gpboost_model(levels, smoothness, **options)
    model.fit(y=z, X=np.ones((len(z), 1)))

    def predict(points):
        ones = np.ones((len(points), 1))
        p = model.predict(gp_coords_pred=at_level(points, 1), X_pred=ones, predict_var=True)
        return p["mu"], p["var"]

    return predict


def gpboost_told(levels, smoothness):
    """Without a fit, at the parameters that made the data. A fit could hardly do better."""
    weights = np.repeat((NOISE_SDS[1] / np.array(NOISE_SDS)) ** 2, [len(z) for _, z in levels])
    model, z = gpboost_model(levels, smoothness, weights=weights)
    true = np.array([NOISE_SDS[1] ** 2, 1, LOWER_SCALES[smoothness], UPPER_SD**2, UPPER_SCALE, RHO])

    def predict(points):
        p = model.predict(y=z, cov_pars=true, gp_coords_pred=at_level(points, 1), predict_var=True)
        return p["mu"], p["var"]

    return predict


METHODS = {
    "ours": ours,
    "gpboost": gpboost,  # it finds neighbours by correlation, and again as its parameters change
    "gpboost_euclidean": partial(gpboost, gp_approx="vecchia_euclidean"),
    "gpboost_told": gpboost_told,
}


def scored(fit, smoothness, cloud_cover, sizes, seed):
    levels, (x, z) = two_levels(smoothness, cloud_cover, sizes, seed)
    start = time.perf_counter()
    mean, variance = fit(levels, smoothness)(x)
    return {
        "seconds": time.perf_counter() - start,
        "rmse": np.sqrt(np.mean((z - mean) ** 2)),
        "crps": metrics.crps(z, mean, variance),
        "cover95": metrics.coverage(z, mean, variance),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parts = [*METHODS, "growth"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--smoothness", nargs="+", type=float, choices=CLOUD_COVERS, default=[*CLOUD_COVERS]
    )
    parser.add_argument("--rows", type=int, default=100_000, help="the top level has a fifth")
    args = parser.parse_args()
    for smoothness in args.smoothness:
        case = smoothness, CLOUD_COVERS[smoothness], (args.rows, args.rows // 5), args.seed
        for name in (name for name in METHODS if name in args.parts):
            label = f"Matern {smoothness}, {CLOUD_COVERS[smoothness]:.0%} clouds, {name}"
            show(label, isolated(scored, METHODS[name], *case, limit=3600))
    for n in (10**4, 10**5, 10**6) if "growth" in args.parts else ():
        case = 0.5, 0.3, (n, n // 5), args.seed
        show(f"Matern 0.5, {n}/{n // 5} rows", isolated(scored, ours, *case))


if __name__ == "__main__":
    main()
