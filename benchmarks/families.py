"""The accuracy suite's families. Each makes a `Case` from a seed."""

from functools import partial

import numpy as np

from benchmarks import cases
from benchmarks.cases import Case, sampled

TEST_ROWS = 600


def shortened(case):
    return Case(case.levels, *(None if part is None else part[:TEST_ROWS] for part in case[1:]))


def independent(folder, n_low, n_high):
    return lambda seed: shortened(cases.split(folder, n_low, n_high, seed))


def paired(folder, n_low, n_high):
    """The cheap result is known at every row, test rows too, and the costly one at a few."""

    def make(seed):
        (x, low), (_, high) = cases.table(folder, "low"), cases.table(folder, "high")
        rows = np.random.default_rng(seed).permutation(len(x))[:n_low]
        train, test = rows[:n_high], rows[n_high:]
        return Case([(x[rows], low[rows]), (x[train], high[train])], x[test], None, high[test])

    return make


def on_cube(functions, noises, sizes, d):
    return partial(sampled, functions, noises, sizes, [0] * d, [1] * d, n_test=TEST_ROWS)


def wave(x):
    return np.sin(8 * np.pi * x[:, 0])


def ripple(x):
    return np.sin(5 * x[:, 0]) * np.cos(3 * x[:, 1]) + x[:, 1]


def crease(x):
    return 3 * np.abs(x[:, 0] - 0.4) + np.sin(4 * x[:, 1])


def hills(x):
    return np.sin(5 * x[:, 0]) + np.cos(4 * x[:, 1]) * (0.5 + x[:, 0])


clean = on_cube(
    (hills, lambda x: 1.4 * hills(x) + 0.8 * x[:, 1] - 0.7 * x[:, 0] ** 2),
    (0.03, 0.03),
    (80, 15),
    2,
)


def bad_row(seed):
    case = clean(seed)
    case.levels[0][1][7] += 10
    return case


def junk_low(seed):
    case = clean(seed)
    case.levels[0][1][:] = np.random.default_rng(seed + 100).normal(size=80)
    return case


def input_decades(seed):
    def spread(x):
        return np.c_[10 ** (2 + 5 * x[:, 0]), x[:, 1]]

    case = clean(seed)
    return case._replace(
        levels=[(spread(x), z) for x, z in case.levels], x_test=spread(case.x_test)
    )


def output_decades(seed):
    def low(x):
        return 4 * x[:, 0] + 2 * np.sin(4 * x[:, 1]) + x[:, 2]

    def high(x):
        return 4.4 * x[:, 0] + 2.2 * np.sin(4 * x[:, 1]) + 1.5 * x[:, 2] ** 2

    case = on_cube((low, high), (0.1, 0.05), (120, 20), 3)(seed)
    return Case(
        [(x, np.exp(z)) for x, z in case.levels],
        case.x_test,
        np.exp(case.y_test),
        np.exp(case.z_test),
    )


def varying_noise(seed):
    def low(x):
        return np.sin(6 * x[:, 0]) + x[:, 1]

    def high(x):
        return 1.4 * low(x) + x[:, 1] ** 2

    def noise(x):
        return (0.02 + 0.5 * x[:, 0] ** 3) * rng.normal(size=len(x))

    rng = np.random.default_rng(seed)
    a, b, test = (rng.random((n, 2)) for n in (200, 40, TEST_ROWS))
    levels = [(a, low(a) + noise(a)), (b, high(b) + 0.6 * noise(b))]
    return Case(levels, test, high(test), high(test) + 0.6 * noise(test))


def solver(seed):
    """Smooth and noise-free at both levels, as most solvers are."""
    rng = np.random.default_rng([seed, 1])
    d = 2 + seed % 2
    low, high = rng.normal(0, 2, (2, d))

    def cheap(x):
        return np.sin(x @ low) + x[:, 0] ** 2

    def costly(x):
        return 0.6 * cheap(x) + np.cos(x @ high) + x[:, 0] * x[:, -1]

    return on_cube((cheap, costly), (0, 0), (30 * d, 8 * d), d)(seed)


SIMULATED = {
    "sine": lambda seed: shortened(cases.sine(100, 10, seed)),
    "park": lambda seed: shortened(cases.park(150, 20, seed)),
    "clean": clean,
    "kink": on_cube(
        (crease, lambda x: 1.3 * crease(x) + 0.5 * x[:, 0] * x[:, 1]), (0.003, 0.003), (100, 15), 2
    ),
    "squared": on_cube(
        (wave, lambda x: (x[:, 0] - 2**0.5) * wave(x) ** 2), (0.02, 0.02), (60, 15), 1
    ),
    "saturating": on_cube(
        (ripple, lambda x: np.tanh(3 * ripple(x) - 1) + 0.3 * x[:, 0]), (0.03, 0.02), (100, 20), 2
    ),
    "output_decades": output_decades,
    "input_decades": input_decades,
    "varying_noise": varying_noise,
    "bad_row": bad_row,
    "junk_low": junk_low,
    "solver": solver,
}


def measured(folder):
    return {
        "precip": independent(folder / "precip_europe", 400, 40),
        "he_benzene": independent(folder / "he_benzene", 300, 30),
        "cof": independent(folder / "cof_xe_kr", 200, 30),
        "indentation": independent(folder / "indentation", 100, 6),
        "solar": independent(folder / "solar", 200, 25),
        "freesolv": independent(folder / "freesolv", 200, 30),
        "lcbench": independent(folder / "lcbench_higgs", 200, 25),
        "cof_paired": paired(folder / "cof_xe_kr", 200, 30),
        "solar_paired": paired(folder / "solar", 200, 25),
        "lcbench_paired": paired(folder / "lcbench_higgs", 200, 25),
    }
