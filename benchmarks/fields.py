"""Fields of outputs against a fit for each: simulated ones, and the matter power spectrum."""

import argparse
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from scipy.stats import qmc

import jaxmfgp as mf
from benchmarks.cases import Case


def spectrum(folder, n_high=6, source="low"):
    low, high, test = (
        np.loadtxt(folder / f"{name}.csv", delimiter=",", skiprows=1)
        for name in (source, "high", "test")
    )
    levels = [(rows[:, :5], rows[:, 5:]) for rows in (low, high[:n_high])]
    return Case(levels, test[:, :5], None, test[:, 5:])


def plume(x, level, side=100):
    """A spreading source on a grid. The cheap model smears it, and misses its wake."""
    u, v = (grid.reshape(1, -1) for grid in np.meshgrid(*[np.linspace(0, 1, side)] * 2))
    a, b, c, d = x.T[:, :, None]
    width = (0.16 + 0.08 * c) * (1 if level else 1.15)
    core = (1 + d) * np.exp(
        -((u - 0.35 - 0.3 * a) ** 2 + (v - 0.4 - 0.2 * b) ** 2) / (2 * width**2)
    )
    return core + 0.5 * d * u + level * 0.15 * (0.5 + a) * np.sin(5 * u + 2 * b) * v


def resonance(x, level, size=400):
    """A frequency response in decibels, whose two peaks move. The cheap model is too stiff."""
    (a, b, c), f = x.T[:, :, None], np.linspace(0.2, 3, size)[None]
    peaks = np.array([0.9 + 0.3 * a, 2 + 0.4 * b]) * (1 if level else 1.04)
    gains = 1 / ((1 - (f / peaks) ** 2) ** 2 + ((0.15 + 0.15 * c) * f / peaks) ** 2)
    return 10 * np.log10(gains.sum(0)) * (1 if level else 0.8 + 0.1 * f)


def simulated(field, d, sizes, noise, seed):
    rng = np.random.default_rng(seed)
    inputs = [qmc.LatinHypercube(d, rng=rng).random(n) for n in sizes]
    levels = [(x, rng.normal(field(x, level), noise)) for level, x in enumerate(inputs)]
    x_test = rng.random((100, d))
    return Case(levels, x_test, truth := field(x_test, 1), rng.normal(truth, noise))


def timed(levels, **options):
    mf.fit(levels, **{"preset": None} | options)
    start = time.perf_counter()
    model = mf.fit(levels, **{"preset": None} | options)
    return model, time.perf_counter() - start


def grade(case, **options):
    """The separate fits are those of at most 96 evenly spaced outputs."""
    truth = case.z_test if case.y_test is None else case.y_test
    some = np.unique(np.linspace(0, truth.shape[1] - 1, 96).astype(int))
    model, seconds = timed(case.levels, **options)
    _, single = timed([(x, z[:, some[len(some) // 2]]) for x, z in case.levels], **options)
    separate = mf.fit(
        [(x, z[:, some]) for x, z in case.levels], outputs="separate", **{"preset": None} | options
    )
    p, theirs = model.predict(case.x_test), separate.predict(case.x_test)
    errors = [np.mean((mean - truth[:, some]) ** 2) for mean in (p.mean[:, some], theirs.mean)]
    return (
        np.sqrt(errors[0] / errors[1]),
        mf.metrics.coverage(truth, p.mean, p.variance),
        mf.metrics.coverage(case.z_test, p.mean, p.variance + p.noise_variance),
        seconds / single,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of the measured sets")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--preset")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    makers = {
        "plume, 10,000 outputs": partial(simulated, plume, 4, (80, 12), 0.01),
        "the same without noise": partial(simulated, plume, 4, (80, 12), 0.0),
        "resonance, 400 outputs": partial(simulated, resonance, 3, (80, 12), 0.05),
    }
    cases = {name: map(make, range(args.seeds)) for name, make in makers.items()}
    for source in ("low", "source2") if args.data else ():
        cases[f"mfbox, {source}"] = [spectrum(args.data / "mfbox", source=source)]
    for name, designs in cases.items():
        scores = np.mean([grade(case, preset=args.preset) for case in designs], axis=0)
        print(
            "{:24} RMSE {:.2f} of separate fits, coverage {:.0%} (of new outputs {:.0%}), "
            "time {:.1f} single fits".format(name, *scores),
            flush=True,
        )


if __name__ == "__main__":
    main()
