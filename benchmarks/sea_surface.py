"""The paper's sea-surface study: scores at the held-out stations, and its two figures."""

import argparse
import time
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import jaxmfgp as mf
from benchmarks import cases

MODELS = {
    "high-only": {"preset": "paper", "n_starts": 10},
    "recursive": {"preset": "paper", "n_starts": 10},
    "coupled": {"preset": "paper", "n_starts": 10, "method": "coupled"},
    "plain": {"preset": None},
    "default": {},
    "inducing": {"preset": None, "approximation": "inducing"},
}
STATIONS = ["F13", "F29", "N04"]
MARCH_22 = 81.0


def held_out(case):
    """Each station's name and test rows, in the order of the table."""
    starts = np.flatnonzero(np.diff(case.x_test[:, :2], axis=0).any(1)) + 1
    groups = np.split(np.arange(len(case.x_test)), starts)
    return dict(zip(STATIONS, groups, strict=True)) if len(case.x_test) else {}


def time_series(models, case):
    figure = Figure(figsize=(11, 8), layout="constrained")
    for ax, (name, rows) in zip(
        figure.subplots(3, sharex=True), held_out(case).items(), strict=True
    ):
        days = np.arange(1.0, 731)
        x = np.column_stack([np.tile(case.x_test[rows[0], :2], (len(days), 1)), days])
        for method, style in (("recursive", "-"), ("coupled", "--")):
            p = models[method].predict(x)
            ax.fill_between(days, *p.interval(), alpha=0.2)
            ax.plot(days, p.mean, style, label=f"{method}, 95% confidence")
        ax.plot(case.x_test[rows, 2], case.z_test[rows], "ko", markersize=4, label="held out")
        ax.set(title=f"station {name}", ylabel="temperature (°C)")
    ax.set_xlabel("day, from the start of 2015")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def maps(models, case):
    lon, lat = np.meshgrid(np.linspace(-71, -70, 100), np.linspace(41.7, 42.6, 100))
    x = np.column_stack([lon.ravel(), lat.ravel(), np.full(lon.size, MARCH_22)])
    recursive, coupled = models["recursive"].predict(x), models["coupled"].predict(x)
    panels = {
        "recursive mean": recursive.mean,
        "recursive standard deviation": recursive.sd,
        "mean, recursive - coupled": recursive.mean - coupled.mean,
        "standard deviation, recursive - coupled": recursive.sd - coupled.sd,
    }
    figure = Figure(figsize=(11, 8.5), layout="constrained")
    for ax, (title, values) in zip(figure.subplots(2, 2).flat, panels.items(), strict=True):
        size = np.abs(values).max()
        style = {"cmap": "RdBu_r", "vmin": -size, "vmax": size} if " - " in title else {}
        figure.colorbar(ax.pcolormesh(lon, lat, values.reshape(lon.shape), **style), label="°C")
        ax.plot(
            *np.unique(case.levels[1][0][:, :2], axis=0).T, "o", color="red", markeredgecolor="k"
        )
        ax.set(title=title, xlabel="longitude", ylabel="latitude")
    figure.suptitle("22 March 2015; dots are the training stations")
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="with the authors' files, or low.csv, high.csv")
    parser.add_argument("--output", type=Path, help="a folder for the figures")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    args = parser.parse_args()
    case, models = cases.sst(args.folder), {}
    if not held_out(case):
        print("No high_test.csv in the folder, so no scores or time series.")
    for name in args.models:
        start = time.perf_counter()
        model = models[name] = mf.fit(case.levels[name == "high-only" :], **MODELS[name])
        seconds = time.perf_counter() - start
        print(f"{name}: {seconds:.1f} s, log-likelihood {model.log_likelihood:.2f}")
        pooled = {"all": slice(None)} if held_out(case) else {}
        for station, rows in (held_out(case) | pooled).items():
            s = mf.metrics.score(model.predict(case.x_test[rows]), case.z_test[rows])
            intervals = f"IAE {s.iae_pi:.3f}, width {s.piw:.3f}, coverage {s.picp:.0%}"
            print(f"  {station}: Q2 {s.q2:.4f}, {intervals}", flush=True)
    if args.output and {"recursive", "coupled"} <= set(models):
        args.output.mkdir(parents=True, exist_ok=True)
        for draw in (maps, time_series) if held_out(case) else (maps,):
            draw(models, case).savefig(args.output / f"{draw.__name__}.png", dpi=100)


if __name__ == "__main__":
    main()
