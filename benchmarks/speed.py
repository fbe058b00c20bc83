"""Fit time, peak memory, log-likelihood and 1 - Q2 beside the peers, on the same data and cores."""

import argparse
import time
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import cases
from benchmarks.baselines import paper_numpy, peers
from benchmarks.isolation import isolated, show

START_UP_SECONDS = 10  # a peer's imports and predictions, which are not timed
OURS = {"default": {}, "plain": {"preset": None}, "coupled": {"method": "coupled"}}
IMPORTS = {
    "smt_mfk": peers.import_smt,
    "emukit": partial(__import__, "emukit.multi_fidelity.models"),
    "botorch": partial(__import__, "botorch"),
}


def ours(case, other, options):
    """The median of seven warm fits, or of as many as half a minute holds."""
    import jaxmfgp as mf

    fit, start = mf.fit, time.perf_counter()
    fit(other.levels, **options)
    first, times = time.perf_counter() - start, []
    while len(times) < 7 and sum(times) < 30:
        start = time.perf_counter()
        model = fit(case.levels, **options)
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
    IMPORTS[name]()
    start = time.perf_counter()
    predict = getattr(peers, name)(case.levels)
    return _scored(case, time.perf_counter() - start, predict(case.x_test)[0], np.nan)


def best_of_threads(function, *arguments, limit):
    """A peer on one BLAS thread, and then on two for as long as that could still win."""
    results = []
    for threads in (1, 2):
        if result := isolated(
            function, *arguments, threads=threads, limit=limit + START_UP_SECONDS
        ):
            results.append({**result, "threads": threads})
            limit = result["seconds"]
    return min(results, key=lambda result: result["seconds"], default=None)


def peer_calls(n_starts=20):
    return {
        "numpy_recursive": (numpy_baseline, "recursive", n_starts),
        "numpy_coupled": (numpy_baseline, "coupled", n_starts),
        "smt": (library, "smt_mfk"),
        "emukit": (library, "emukit"),
        "botorch": (library, "botorch"),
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


def designs(sst):
    """Each case, other data of its size for the first fit, and the paper's number of starts."""
    for name, sizes in (("park", (150, 20)), ("park", (600, 40)), ("sine", (1000, 20))):
        pair = (_few_tests(getattr(cases, name)(*sizes, seed)) for seed in (0, 1))
        yield f"{name} {sizes}", *pair, 20
    if sst:
        case = cases.sst(sst)
        backwards = case._replace(levels=[(x[::-1], z[::-1]) for x, z in case.levels])
        yield "sea surface", case, backwards, 10


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sst", type=Path, help="the folder of the sea-surface data")
    parser.add_argument("--limit", type=float, default=300, help="seconds for a peer's fit")
    parser.add_argument("--peers", nargs="*", choices=peer_calls(), default=list(peer_calls()))
    args = parser.parse_args()
    for name, case, other, n_starts in designs(args.sst):
        for label, options in OURS.items():
            show(f"{name}: jaxmfgp {label}", isolated(ours, case, other, options))
        for peer in args.peers:
            function, *arguments = peer_calls(n_starts)[peer]
            show(f"{name}: {peer}", best_of_threads(function, case, *arguments, limit=args.limit))


if __name__ == "__main__":
    main()
