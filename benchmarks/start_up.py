"""Whole processes, as a user runs them: a short script beside SMT's, and a large table's fit."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import cases
from benchmarks.isolation import show

LOAD = """
import sys, numpy as np
x_low, z_low, x, z, x_test = np.load(sys.argv[1]).values()
levels = [(x_low, z_low), (x, z)]
"""
OURS = LOAD + "import jaxmfgp as mf; mf.fit(levels, preset=None).predict(x_test)"
PRESET = OURS.replace(", preset=None", "")
SMT = LOAD + "from benchmarks.baselines import peers; peers.smt_mfk(levels)(x_test)"
THROUGH_PANDAS = """
import sys, pandas as pd, jaxmfgp as mf
model = mf.fit([pd.read_csv(path) for path in sys.argv[1:3]], preset=None)
model.save(sys.argv[3])
print(model, model.leave_one_out())
"""
COPIES = """
import pickle, cloudpickle, jaxmfgp as mf
from pathlib import Path
levels = mf.problems.sine.sample((30, 8))
for count in range(1, 201):
    def cauchy(a, b, scales):
        return 1 / (1 + mf.kernels.squared_distance(a, b, scales))
    mf.fit(levels, preset=None, kernel=pickle.loads(cloudpickle.dumps(cauchy)))
    if count in (1, 100, 200):
        megabytes = int(Path("/proc/self/statm").read_text().split()[1]) * 4096 // 2**20
        mappings = len(Path("/proc/self/maps").read_text().splitlines())
        print(f"after {count} copies of a kernel: {megabytes} MB, {mappings} memory mappings")
"""


def process(*arguments, **environment):
    """Its seconds and peak megabytes."""
    command, start = [sys.executable, "-W", "ignore", *map(str, arguments)], time.perf_counter()
    environment = os.environ | {name: str(value) for name, value in environment.items()}
    with subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL) as child:
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise RuntimeError(f"{command} failed")
    return time.perf_counter() - start, usage.ru_maxrss / 1024


def report(runs, baselines):
    medians = {name: np.median(own, axis=0) for name, own in runs.items()}
    best = min(medians[name][0] for name in baselines)
    for name, (seconds, peak) in medians.items():
        show(
            name, {"seconds": round(seconds, 2), "ratio": round(seconds / best, 2), "peak_mb": peak}
        )


def script(folder, repeats):
    def data(seed):
        case = cases.park(150, 20, seed)
        np.savez(folder / f"{seed}.npz", *case.levels[0], *case.levels[1], case.x_test)
        return folder / f"{seed}.npz"

    runs = defaultdict(list)
    for k in range(repeats):  # in turns, since the machine's speed drifts
        first, later, cache = data(2 * k), data(2 * k + 1), folder / f"cache{k}"
        runs["SMT, 1 thread"].append(process("-c", SMT, later, OPENBLAS_NUM_THREADS=1))
        runs["SMT, 2 threads"].append(process("-c", SMT, later, OPENBLAS_NUM_THREADS=2))
        runs["first ever"].append(process("-c", OURS, first, XDG_CACHE_HOME=cache))
        runs["later"].append(process("-c", OURS, later, XDG_CACHE_HOME=cache))
        runs["first ever, preset"].append(process("-c", PRESET, first, XDG_CACHE_HOME=cache / "a"))
    report(runs, ["SMT, 1 thread", "SMT, 2 threads"])


def table(folder, repeats):
    paths, model = [folder / "low.csv", folder / "high.csv"], folder / "model.npz"
    for path, (x, z) in zip(paths, cases.park(10**6, 40, 0).levels, strict=True):
        pd.DataFrame(np.c_[x, z], columns=[*"abcd", "z"]).to_csv(path, index=False)
    commands = {
        "through pandas.read_csv": ("-c", THROUGH_PANDAS, *paths, model),
        "jaxmfgp fit": ("-m", "jaxmfgp", "fit", "--preset", "none", *paths, "-o", model),
    }
    runs = {name: [] for name in commands}
    process(*commands["jaxmfgp fit"], XDG_CACHE_HOME=folder)
    for _ in range(repeats):
        for name, command in commands.items():
            runs[name].append(process(*command, XDG_CACHE_HOME=folder))
    report(runs, ["through pandas.read_csv"])


def copies(folder, repeats):
    subprocess.run([sys.executable, "-c", COPIES], check=True)


def main():
    parts = {part.__name__: part for part in (script, table, copies)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--repeats", type=int, default=5)
    args = parser.parse_args()
    for name in args.parts:
        with tempfile.TemporaryDirectory() as folder:
            parts[name](Path(folder), args.repeats)


if __name__ == "__main__":
    main()
