"""The accuracy suite's simulated families. Each makes a `Case` from a seed."""

from functools import partial

import numpy as np

from benchmarks import cases
from benchmarks.cases import Case, sampled

TEST_ROWS = 600


def shortened(case):
    return Case(case.levels, *(None if part is None else part[:TEST_ROWS] for part in case[1:]))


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


def partial_cover(seed):
    """Drag, with cheap rows at all angles and costly ones only where the stall has barely begun."""

    def induced(x):
        return 0.002 + 0.04 * (0.15 + 0.12 * x[:, 1] * (1 + 0.5 * x[:, 0])) ** 2

    def drag(x):
        stall = np.logaddexp(0, (x[:, 1] - 4) / 0.7) * (1 + x[:, 0])
        return 0.016 + 1.1 * induced(x) + 0.0125 * stall

    rng = np.random.default_rng(seed)
    sizes_and_angles = (100, 12), (15, 7), (TEST_ROWS, 12)
    low, high, test = (rng.uniform([0, -3], [1, angle], (n, 2)) for n, angle in sizes_and_angles)
    levels = [(low, induced(low)), (high, drag(high) + rng.normal(0, 5e-4, len(high)))]
    return Case(levels, test, drag(test), drag(test) + rng.normal(0, 5e-4, TEST_ROWS))


def switched(x):
    """Exactly 0 in one regime, and smooth in the other."""
    is_active = x[:, 0] + 0.3 * np.sin(5 * x[:, 1]) > 0.35
    return is_active * (4 + 3 * x[:, 0] * x[:, 1] + np.sin(4 * x[:, 1]))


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
    "partial_cover": partial_cover,
    "regimes": on_cube((switched, lambda x: switched(x) * (1 + x[:, 1] / 3)), (0, 0), (100, 20), 2),
}
