"""Two-level minimisation problems for whole campaigns, in a box or among tabulated candidates.

Inputs lie in the unit cube, and costs are in costly runs. The analytic functions are the usual
ones of Hartmann, Rosenbrock, Branin, Levy, Ackley, Styblinski and Tang, and Michalewicz.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.spatial import KDTree

from benchmarks import cases
from benchmarks.functions import branin, hartmann, hartmann_low

_MOST_CANDIDATES = 1000


class Problem(NamedTuple):
    functions: tuple  # of points (n, d), cheapest first
    d: int
    costs: tuple  # of a run at each level
    first: int  # the cost of the first design
    budget: int  # with that design
    minimum: float
    candidates: np.ndarray | None = None
    noise: float = 0.0  # the sd of every result, as a share of `spread`
    constraint: Callable | None = None  # a second output, which must be at most 0
    workers: int = 1

    @property
    def spread(self):
        """From the minimum to the median, which is the unit of regret."""
        x = self.candidates
        x = np.random.default_rng(0).random((4000, self.d)) if x is None else x
        return np.median(self.functions[-1](x)) - self.minimum


def among_rows(x, cheap, costly, cost, budget):
    rows = np.unique(x, axis=0, return_index=True)[1]
    rows = np.random.default_rng(0).permutation(rows)[:_MOST_CANDIDATES]
    x = x[:, np.ptp(x[rows], axis=0) > 0]
    tree = KDTree((x[rows] - x.min(0)) / np.ptp(x, axis=0))
    functions = tuple(partial(_looked_up, tree, z[rows]) for z in (cheap, costly))
    return Problem(functions, tree.m, (cost, 1), 4, budget, costly[rows].min(), tree.data)


def _looked_up(tree, values, x):
    return values[tree.query(x)[1]]


def tabulated(folder, sign, cost, budget, source="low"):
    """The rows that both files have. Text inputs become one column for each label."""
    low, high = (pd.read_csv(folder / f"{name}.csv") for name in (source, "high"))
    inputs = [*high.columns[:-1]]
    low, high = (own.drop_duplicates(inputs, keep="first") for own in (low, high))
    both = high.merge(low, on=inputs)
    x = pd.get_dummies(both[inputs]).to_numpy(float)
    costly, cheap = sign * both.iloc[:, -2:].to_numpy(float).T
    return among_rows(x, cheap, costly, cost, budget)


def with_made_up_level(folder, sign, noise, bias, cost, budget):
    """The cheap level is the costly one plus noise and a smooth bias, in units of its sd."""
    x, z = cases.table(folder, "high")
    rng, unit = np.random.default_rng(0), (x - x.mean(0)) / x.std(0)
    errors = noise * rng.normal(size=len(z))
    errors += bias * np.sin(unit @ rng.normal(size=x.shape[1]) / np.sqrt(x.shape[1]))
    return among_rows(x, sign * z + z.std() * errors, sign * z, cost, budget)


def hartmann6(x, weights=(1, 1.2, 3, 3.2)):
    widths = [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
    centres = [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ]
    return -np.exp(-(widths * (x[:, None] - 1e-4 * np.array(centres)) ** 2).sum(2)) @ weights


def rosenbrock(x):
    x = 4 * x - 2
    return (100 * (x[:, 1:] - x[:, :-1] ** 2) ** 2 + (1 - x[:, :-1]) ** 2).sum(1)


def levy(x):
    w = 1 + (10 * x - 6) / 4
    inner = (w[:, :-1] - 1) ** 2 * (1 + 10 * np.sin(np.pi * w[:, :-1] + 1) ** 2)
    last = (w[:, -1] - 1) ** 2 * (1 + np.sin(2 * np.pi * w[:, -1]) ** 2)
    return np.sin(np.pi * w[:, 0]) ** 2 + inner.sum(1) + last


def ackley(x, ripple=1.0):
    x = 6 * (x - np.linspace(0.25, 0.7, x.shape[1]))
    bowl = 20 - 20 * np.exp(-0.2 * np.sqrt((x**2).mean(1)))
    return bowl + ripple * (np.e - np.exp(np.cos(2 * np.pi * x).mean(1)))


def styblinski_tang(x, weights=(1, 16, 5)):
    x = 10 * x - 5
    return (weights[0] * x**4 - weights[1] * x**2 + weights[2] * x).sum(1) / 2


def michalewicz(x):
    """With valleys that are wider than the usual ones: a power of 4 in place of 20."""
    x = np.pi * x
    return -(np.sin(x) * np.sin(np.arange(1, x.shape[1] + 1) * x**2 / np.pi) ** 4).sum(1)


def _in_box(cheap, costly, d, first, budget, minimum, cost=0.1):
    return lambda: Problem((cheap, costly), d, (cost, 1), first, budget, minimum)


def development(folder):
    """Makers of the problems that had a say in the design of the search."""
    rough_hartmann = partial(hartmann6, weights=(0.5, 0.5, 2, 4))
    return {
        "hartmann6": _in_box(rough_hartmann, hartmann6, 6, 8, 24, -3.32237),
        "shifted_branin": _in_box(
            lambda x: branin(x + 0.06) + 20 * x[:, 0], branin, 2, 4, 15, 0.397887
        ),
        "levy4": _in_box(lambda x: 0.8 * levy(x + 0.02) + x.sum(1), levy, 4, 6, 21, 0.0),
        "misleading_low": _in_box(lambda x: rosenbrock(x) / 4000, hartmann6, 6, 8, 24, -3.32237),
        "cof": partial(tabulated, folder / "cof_xe_kr", -1, 0.065, 14),
        "freesolv": partial(tabulated, folder / "freesolv", 1, 0.1, 14),
        "solar": partial(tabulated, folder / "solar", 1, 0.22, 20),
        "lcbench": partial(tabulated, folder / "lcbench_higgs", -1, 0.2, 14),
        "spin": partial(tabulated, folder / "spin_splitting", 1, 0.15, 14, "source_pbe"),
        "weak_concrete": partial(with_made_up_level, folder / "concrete", -1, 2.0, 0.0, 0.15, 18),
    }


def held_out(folder):
    """Makers of the problems that were written before the search was tuned, and scored once."""

    def smooth_ackley(x):
        return ackley(x - 0.03, ripple=0.0) + x[:, 0]

    def unrelated(x):
        return 0.2 * michalewicz(x) + np.sin(4 * x[:, 0] - 3 * x[:, 2]) * x[:, 1]

    rough_styblinski = partial(styblinski_tang, weights=(0.9, 15, 6))
    return {
        "ackley5": _in_box(smooth_ackley, ackley, 5, 7, 22, 0.0),
        "styblinski4": _in_box(rough_styblinski, styblinski_tang, 4, 6, 22, -156.66466, 0.125),
        "weak_michalewicz": _in_box(unrelated, michalewicz, 3, 5, 20, -2.781454),
        "he_benzene": partial(tabulated, folder / "he_benzene", 1, 0.1, 14, "alt_low_dft"),
        "airfoil_drag": partial(
            with_made_up_level, folder / "naca0012_adjoint", 1, 0.2, 0.5, 0.1, 18
        ),
        "weak_hoip": partial(tabulated, folder / "hoip", 1, 0.15, 16),
    }


def variations(folder):
    """Makers of small problems in a box with noise, three levels, a constraint or four workers."""
    plain = {name: development(folder)[name]() for name in ("shifted_branin", "levy4")}
    plain["hartmann3"] = _in_box(hartmann_low, hartmann, 3, 4, 14, -3.86278, 0.2)()
    changes = {
        "noisy": lambda problem: problem._replace(noise=0.05),
        "three_levels": _with_middle_level,
        "constrained": _constrained,
        "four_workers": lambda problem: problem._replace(workers=4),
    }
    return {
        f"{kind}_{name}": partial(change, problem)
        for kind, change in changes.items()
        for name, problem in plain.items()
    }


def _with_middle_level(problem):
    cheap, costly = problem.functions
    functions = cheap, lambda x: 0.3 * cheap(x) + 0.7 * costly(x), costly
    costs = problem.costs[0], 0.35, 1
    return problem._replace(functions=functions, costs=costs, budget=problem.budget + 2)


def _constrained(problem):
    """A wavy limit that cuts off the free minimum, or one of them."""

    def constraint(x):
        return x[:, -1] + 0.15 * np.sin(6 * x[:, 0]) - 0.45

    x, costly = np.random.default_rng(0).random((20_000, problem.d)), problem.functions[-1]
    start = x[np.where(constraint(x) <= 0, costly(x), np.inf).argmin()]
    limit = {"type": "ineq", "fun": lambda point: -constraint(point[None])[0]}
    found = minimize(
        lambda point: costly(point[None])[0], start, bounds=[(0, 1)] * problem.d, constraints=limit
    )
    return problem._replace(constraint=constraint, minimum=found.fun)
