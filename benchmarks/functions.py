"""More two-level problems, on the unit cube, so that defaults are not judged on just two.

The formulas are the usual ones of Forrester, Branin, Currin, Hartmann and the borehole model.
"""

import numpy as np

from jaxmfgp.problems import Problem


def forrester(x):
    return (6 * x[:, 0] - 2) ** 2 * np.sin(12 * x[:, 0] - 4)


def forrester_low(x):
    return forrester(x) / 2 + 10 * (x[:, 0] - 0.5) - 5


def branin(x):
    a, b = 15 * x[:, 0] - 5, 15 * x[:, 1]
    bowl = (b - 5.1 * a**2 / (4 * np.pi**2) + 5 * a / np.pi - 6) ** 2
    return bowl + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a) + 10


def branin_low(x):
    return 0.8 * branin(x + 0.02) + 20 * (x[:, 0] - 0.5) - 15 * x[:, 1]


def currin(x):
    a, b = x[:, 0], np.maximum(x[:, 1], 1e-9)
    ratio = np.polyval([2300, 1900, 2092, 60], a) / np.polyval([100, 500, 4, 20], a)
    return (1 - np.exp(-0.5 / b)) * ratio


def currin_low(x):
    return np.mean([currin(x + np.array([a, b])) for a in (-0.05, 0.05) for b in (-0.05, 0.05)], 0)


def hartmann(x, weights=(1.0, 1.2, 3.0, 3.2)):
    widths = np.array([[3, 10, 30], [0.1, 10, 35]] * 2)
    centres = [[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]]
    return -np.exp(-(widths * (x[:, None] - 1e-4 * np.array(centres)) ** 2).sum(2)) @ weights


def hartmann_low(x):
    return hartmann(x, (1.3, 0.9, 2.4, 3.6))


def borehole(x, factor=2 * np.pi, offset=1.0):
    lower = np.array([0.05, 100, 63070, 990, 63.1, 700, 1120, 9855])
    upper = np.array([0.15, 50000, 115600, 1110, 116, 820, 1680, 12045])
    rw, r, tu, hu, tl, hl, length, kw = (lower + x * (upper - lower)).T
    log = np.log(r / rw)
    return (
        factor * tu * (hu - hl) / (log * (offset + 2 * length * tu / (log * rw**2 * kw) + tu / tl))
    )


def borehole_low(x):
    return borehole(x, 5.0, 1.5)


def ripples_low(x):
    """Two length scales, so the likelihood has an optimum for each."""
    return np.sin(4 * x[:, 0]) + 0.25 * np.sin(90 * x[:, 0])


def ripples(x):
    return 1.5 * ripples_low(x) + x[:, 0] ** 2


def egg_box_low(x):
    return 2 * x[:, 0] + 0.4 * np.sin(22 * x[:, 0]) * np.cos(17 * x[:, 1])


def egg_box(x):
    return -egg_box_low(x) + np.sin(3 * x[:, 1])


def kinks_low(x):
    return np.abs(np.sin(7 * x[:, 0])) + (x[:, 1] > 0.6)


def kinks(x):
    return kinks_low(x) * (1 + x[:, 1] / 2)


def _pair(low, high, inputs, noise_sds):
    bounds = [(0.0, 1.0)] * inputs
    return Problem(name=high.__name__, functions=(low, high), noise_sds=noise_sds, bounds=bounds)


PROBLEMS = {
    problem.name: problem
    for problem in [
        _pair(forrester_low, forrester, 1, (0.3, 0.2)),
        _pair(branin_low, branin, 2, (2.0, 1.0)),
        _pair(currin_low, currin, 2, (0.3, 0.2)),
        _pair(hartmann_low, hartmann, 3, (0.05, 0.01)),
        _pair(borehole_low, borehole, 8, (3.0, 3.0)),
        _pair(ripples_low, ripples, 1, (0.1, 0.05)),
        _pair(egg_box_low, egg_box, 2, (0.1, 0.05)),
        _pair(kinks_low, kinks, 2, (0.05, 0.05)),
    ]
}
