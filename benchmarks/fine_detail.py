"""Simulated fields with fine detail: two large levels beside GPBoost, and growth with the rows."""

import argparse
import time

import numpy as np

from benchmarks.isolation import isolated, show
from jaxmfgp import metrics

SIDE = 2048  # pixels of the unit square
N_TEST = 5000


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
    low = matern_field(smoothness, 0.05 if smoothness < 1 else 0.01, rng)
    high = 0.8 * low + 0.3 * matern_field(smoothness, 0.2, rng)
    clouds = matern_field(1.5, 0.03, rng)
    clear = np.flatnonzero(clouds >= np.quantile(clouds, cloud_cover))

    def observed(field, pixels, noise):
        x = np.column_stack(np.divmod(pixels, SIDE)) / SIDE
        return x, field[pixels] + noise * rng.normal(size=len(pixels))

    test, train = np.split(rng.choice(SIDE**2, N_TEST + sizes[1], replace=False), [N_TEST])
    levels = [observed(low, rng.choice(clear, sizes[0], replace=False), 0.1)]
    return [*levels, observed(high, train, 0.05)], observed(high, test, 0.05)


def ours(levels, smoothness):
    import jaxmfgp as mf

    model = mf.fit(levels, preset="auto")

    def predict(points):
        p = model.predict(points)
        return p.mean, p.variance + p.noise_variance

    return predict


def gpboost(levels, smoothness):
    """Its two-level model, with 20 neighbours. It is told the fields' true smoothness."""
    from gpboost import GPModel

    def at_level(x, level):
        return np.ascontiguousarray(np.c_[x, np.full(len(x), level)])

    x = np.vstack([at_level(x, k) for k, (x, _) in enumerate(levels)])
    options = {"cov_fct_shape": smoothness, "gp_approx": "vecchia", "num_neighbors": 20}
    model = GPModel(gp_coords=x, cov_function="ar1_mf_matern", seed=0, **options)
    model.fit(y=np.concatenate([z for _, z in levels]), X=np.ones((len(x), 1)))

    def predict(points):
        ones = np.ones((len(points), 1))
        p = model.predict(gp_coords_pred=at_level(points, 1), X_pred=ones, predict_var=True)
        return p["mu"], p["var"]

    return predict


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
    parts = ["ours", "gpboost", "growth"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    for smoothness, cloud_cover in ((0.5, 0.3), (1.5, 0.0)):
        for fit in (fit for fit in (ours, gpboost) if fit.__name__ in args.parts):
            case = smoothness, cloud_cover, (100_000, 20_000), args.seed
            label = f"Matern {smoothness}, {cloud_cover:.0%} clouds, {fit.__name__}"
            show(label, isolated(scored, fit, *case, limit=3600))
    for n in (10**4, 10**5, 10**6) if "growth" in args.parts else ():
        case = 0.5, 0.3, (n, n // 5), args.seed
        show(f"Matern 0.5, {n}/{n // 5} rows", isolated(scored, ours, *case))


if __name__ == "__main__":
    main()
