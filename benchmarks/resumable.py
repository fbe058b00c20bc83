"""Long comparisons keep each result in a CSV file as it comes, and so can be run in parts."""

import argparse
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

KEYS = ["problem", "method", "seed"]


def add_arguments(parser: argparse.ArgumentParser, methods, seeds):
    parser.add_argument("results", type=Path, help="a CSV file; searches that it holds are skipped")
    parser.add_argument("--problems", nargs="+")
    parser.add_argument("--methods", nargs="*", choices=methods, default=[*methods])
    parser.add_argument("--seeds", type=int, default=seeds)


def results(given, problems, search, columns):
    """The table of these problems, once `search(problem, method, seed)` has added what it lacks."""
    given.results.touch()
    names, chosen = [*KEYS, *columns], given.problems or [*problems]
    done = {*pd.read_csv(given.results, names=names)[KEYS].itertuples(index=False, name=None)}
    for key in product(chosen, given.methods, range(given.seeds)):
        if key not in done:
            values = search(problems[key[0]], *key[1:])
            with given.results.open("a") as file:
                print(*key, *(f"{value:.4g}" for value in values), sep=",", file=file)
    return pd.read_csv(given.results, names=names).query("problem in @chosen")


def mean_and_worst(table, values):
    """By problem and method: the geometric mean over the seeds, and it as text with the worst."""
    logs = np.log(values).groupby([table.problem, table.method], sort=False)
    mean, worst = (np.exp(own.unstack()) for own in (logs.mean(), logs.max()))
    return mean, mean.map("{:.2g}".format) + " (" + worst.map("{:.2g}".format) + ")"
