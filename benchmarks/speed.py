"""Fit time, peak memory, log-likelihood and 1 - Q2 beside the peers, on the same data and cores."""

import argparse
import os
import time
from pathlib import Path

import numpy as np

from benchmarks import cases
from benchmarks.baselines import paper_numpy, peers
from benchmarks.isolation import isolated, show

START_UP_SECONDS = 3


def ours(case, other, method):
    import jaxmfgp as mf

    os.environ["JAXMFGP_NO_CACHE"] = "1"  # so the first fit includes compilation
    fit, start = mf.fit, time.perf_counter()
    fit(other.levels, method=method)
    first, times = time.perf_counter() - start, []
    for _ in range(7):
        start = time.perf_counter()
        model = fit(case.levels, method=method)
        times.append(time.perf_counter() - start)
    result = _scored(case, np.median(times), model.predict(case.x_test).mean, model.log_likelihood)
    return {**result, "first_fit_seconds": round(first, 2)}


def numpy_baseline(case, method, n_starts):
    start = time.perf_counter()
    fit = getattr(paper_numpy, f"fit_{method}")(*case.levels[0], *case.levels[1], n_starts=n_starts)
    return _scored(
        case, time.perf_counter() - start, fit.predict(case.x_test)[0], fit.log_likelihood
    )


def library(case, name):
    __import__({"smt_mfk": "smt.applications", "emukit": "emukit.multi_fidelity.models"}[name])
    start = time.perf_counter()
    predict = getattr(peers, name)(case.levels)
    return _scored(case, time.perf_counter() - start, predict(case.x_test)[0], np.nan)


def best_of_threads(function, *arguments, limit):
    """A peer on two BLAS threads, and then on one for as long as that could still win."""
    results = []
    for threads in (2, 1):
        if result := isolated(
            function, *arguments, threads=threads, limit=limit + START_UP_SECONDS
        ):
            results.append({**result, "threads": threads})
            limit = result["seconds"]
    return min(results, key=lambda result: result["seconds"], default=None)


PEERS = {
    "numpy_recursive": (numpy_baseline, "recursive", 20),
    "numpy_coupled": (numpy_baseline, "coupled", 20),
    "smt": (library, "smt_mfk"),
    "emukit": (library, "emukit"),
}


def _scored(case, seconds, mean, log_likelihood):
    error = cases.scores(case, mean, 1.0, 0.0)["error"]
    return {
        "seconds": round(seconds, 2),
        "log_likelihood": log_likelihood,
        "error": round(error, 5),
    }


def _few_tests(case):
    return cases.Case(case.levels, *(part[:1000] for part in case[1:]))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sst", type=Path, help="the folder of the sea-surface data")
    parser.add_argument(
        "--limit", type=float, default=600, help="seconds for an analytic peer's fit"
    )
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    args = parser.parse_args()
    for name, sizes in (("park", (600, 40)), ("sine", (1000, 20))):
        case, other = (_few_tests(getattr(cases, name)(*sizes, seed)) for seed in (0, 1))
        for method in ("recursive", "coupled"):
            show(f"{name} {sizes}: jaxmfgp {method}", isolated(ours, case, other, method))
        for peer in args.peers:
            function, *arguments = PEERS[peer]
            result = best_of_threads(function, case, *arguments, limit=args.limit)
            show(f"{name} {sizes}: {peer}", result)
    if args.sst:
        case = cases.sst(args.sst)
        other = case._replace(levels=[(x[::-1], z[::-1]) for x, z in case.levels])
        show("sea surface: jaxmfgp recursive", isolated(ours, case, other, "recursive"))
        if "numpy_recursive" in args.peers:
            result = best_of_threads(numpy_baseline, case, "recursive", 10, limit=1200)
            show("sea surface: NumPy recursive", result)


if __name__ == "__main__":
    main()
