"""The lightest design within limits: classic structures, and a few problems of other kinds.

A solver gives the objective, and then the limited outputs. Unless a problem says otherwise, each
of those is a share of what is allowed, so its limit is 1. The formulas are the usual ones of the
literature on constrained optimisation; `sandwich_panel` and `hanging_rod` are from beam theory.
"""

from collections.abc import Callable
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

CHEAP_COST = 0.1


class Problem(NamedTuple):
    """A search sees each real input in [0, 1], so it cannot make use of the inputs' units."""

    solver: Callable  # of the real inputs, then any whole number and material
    ranges: tuple  # of the real inputs
    budget: int  # in costly runs
    limit: float = 1.0
    noise: float = 0.0  # the sd of each limited output, as a share of its value
    whole: tuple[int, int] | None = None
    materials: tuple[str, ...] = ()

    @property
    def bounds(self):
        discrete = [self.whole, [*self.materials]] if self.materials else []
        return [(0.0, 1.0)] * len(self.ranges) + discrete

    def fine(self, x):
        (lower, upper), d = np.transpose(self.ranges), len(self.ranges)
        real = lower + np.clip(np.array(x[:d], float), 0, 1) * (upper - lower)
        return np.array(self.solver(*real, *x[d:]), float)

    def coarse(self, x):
        """Made up, to act as a coarse mesh does: each limited output is 0 to 20% too small."""
        (objective, *limited), d = self.fine(x), len(self.ranges)
        waves = 2 / np.sqrt(d) * np.random.default_rng(0).normal(size=(len(limited), d))
        factors, origin = 0.9 + 0.1 * np.sin(waves @ np.array(x[:d], float)), self.limit - 1
        return np.r_[objective, origin + (np.array(limited) - origin) * factors]

    def observed(self, z, rng):
        return z * np.r_[1, 1 + self.noise * rng.normal(size=len(z) - 1)]


@cache
def least(problem):
    """The true optimum's objective, by SLSQP from 20 starts for each discrete choice."""
    d, choices, ends = len(problem.ranges), [()], []
    if problem.materials:
        choices = product(range(problem.whole[0], problem.whole[1] + 1), problem.materials)
    for choice, start in product(choices, np.random.default_rng(0).random((20, d))):

        def solved(u, choice=choice):
            return problem.fine([*u, *choice])

        scale = np.abs(solved(start)[0])
        found = minimize(
            lambda u, scale=scale: solved(u)[0] / scale,
            start,
            method="SLSQP",
            bounds=[(0, 1)] * d,
            constraints={"type": "ineq", "fun": lambda u: problem.limit - solved(u)[1:]},
            tol=1e-12,
        )
        ends.append(solved(found.x))
    return min(z[0] for z in ends if z[1:].max() < problem.limit + 1e-6)


def coil_spring(wire, coil, turns):
    deflection = 71785 * wire**4 / (coil**3 * turns)
    shear = coil * (4 * coil - wire) / (12566 * wire**3 * (coil - wire)) + 1 / (5108 * wire**2)
    surge = turns * coil**2 / (140.45 * wire)
    return wire**2 * coil * (turns + 2), deflection, shear, surge


def pressure_vessel(shell, head, radius, length):
    material = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    welding = shell**2 * (3.1661 * length + 19.84 * radius)
    volume = np.pi * radius**2 * length + 4 / 3 * np.pi * radius**3
    return material + welding, 0.0193 * radius / shell, 0.00954 * radius / head, 1296000 / volume


def welded_beam(weld, length, height, width):
    load, span, throat_area = 6000, 14, np.sqrt(2) * weld * length
    arm = np.hypot(length, weld + height) / 2
    polar_moment = 2 * throat_area * (length**2 / 12 + (weld + height) ** 2 / 4)
    primary, secondary = load / throat_area, load * (span + length / 2) * arm / polar_moment
    shear = np.sqrt(primary**2 + secondary**2 + primary * secondary * length / arm)
    bending = 6 * load * span / (width * height**2)
    critical = 4.013 * 30e6 * height * width**3 / (6 * span**2)
    critical *= 1 - height / (2 * span) * np.sqrt(30 / 48)
    cost = 1.10471 * weld**2 * length + 0.04811 * height * width * (span + length)
    return cost, shear / 13600, bending / 30000, weld / width, load / critical


def stepped_cantilever(*sides):
    return 0.0624 * np.sum(sides), np.sum(np.array([61, 37, 19, 7, 1]) / np.power(sides, 3))


def ten_bar_truss(*areas):
    """Two square bays. Nodes 4 and 5 are fixed, and the lower free ones each carry 100 kips."""
    places = 360 * np.array([(2, 1), (2, 0), (1, 1), (1, 0), (0, 1), (0, 0)])
    members = (4, 2), (2, 0), (5, 3), (3, 1), (2, 3), (0, 1), (4, 3), (5, 2), (2, 1), (3, 0)
    strains, lengths = np.zeros((len(members), *places.shape)), np.zeros(len(members))
    for k, (first, second) in enumerate(members):
        lengths[k] = np.linalg.norm(along := places[second] - places[first])
        strains[k, first], strains[k, second] = -along / lengths[k] ** 2, along / lengths[k] ** 2
    strains, volumes, loads = strains[:, :4].reshape(-1, 8), lengths * areas, np.zeros(8)
    loads[[3, 7]] = -100
    displacements = np.linalg.solve(1e4 * strains.T @ (volumes[:, None] * strains), loads)
    stress = 1e4 * np.abs(strains @ displacements).max()
    return 0.1 * volumes.sum(), stress / 25, np.abs(displacements).max() / 2


def as_margins(solver):
    """With each limited output less 1, so that it changes sign at its limit."""

    def shifted(*x):
        objective, *limited = solver(*x)
        return objective, *(np.array(limited) - 1)

    return shifted


def wavy_limit(a, b):
    """Of Gramacy et al. (2016). It has three local optima."""
    return a + b, 1.5 - a - 2 * b - np.sin(2 * np.pi * (a**2 - 2 * b)) / 2, a**2 + b**2 - 1.5


# Density, Young's modulus and strength, in kg, mm and N.
_MATERIALS = {
    "steel": (7.85e-6, 210e3, 355),
    "aluminium": (2.7e-6, 70e3, 240),
    "titanium": (4.43e-6, 114e3, 830),
    "glass": (1.9e-6, 25e3, 300),
    "carbon": (1.6e-6, 60e3, 450),
}


def hanging_rod(diameter, wall_share, count, material):
    """So many tubes, 1 m long, share a pull of 200 kN and a side load. Each has a fitting."""
    density, modulus, strength = _MATERIALS[material]
    bore = diameter * (1 - 2 * wall_share)
    area, inertia = np.pi / 4 * (diameter**2 - bore**2), np.pi / 64 * (diameter**4 - bore**4)
    stress = (2e5 / area + 5e5 * diameter / (2 * inertia)) / count
    sway = 500 * 1e9 / (3 * modulus * inertia * count)
    return count * (1e3 * density * area + 0.1), stress / strength, sway / 12, 2 / (diameter - bore)


def i_beam(height, width, web, flange):
    """Its area, and its stress and deflection under loads about both axes."""
    between = height - 2 * flange
    strong = (web * between**3 + 2 * width * flange**3) / 12
    strong += width * flange * (height - flange) ** 2 / 2
    weak = (between * web**3 + 2 * flange * width**3) / 12
    stress = 15000 * height / strong + 1250 * width / weak
    return 2 * width * flange + web * between, stress / 16, 5000 / strong / 0.04


def speed_reducer(face, module, teeth, first_span, second_span, first_shaft, second_shaft):
    """Golinski's gearbox, with those of its limits that can bind within these ranges."""
    spans, shafts = np.array([first_span, second_span]), np.array([first_shaft, second_shaft])
    weight = 0.7854 * face * module**2 * (3.3333 * teeth**2 + 14.9334 * teeth - 43.0934)
    weight += np.sum(shafts**2 * (0.7854 * spans + 7.4777 * shafts - 1.508 * face))
    moments = np.sqrt((745 * spans / (module * teeth)) ** 2 + [16.9e6, 157.5e6])
    stresses = moments / (shafts**3 * [110, 85])
    bending = 27 / (face * module**2 * teeth)
    return weight, bending, *stresses, 5 * module / face, (1.1 * second_shaft + 1.9) / second_span


def g09(a, b, c, d, e, f, g):
    """Problem 100 of Hock and Schittkowski (1981). Its four limited outputs change sign."""
    objective = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6
    objective += 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g
    return (
        objective,
        2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e - 127,
        7 * a + 3 * b + 10 * c**2 + d - e - 282,
        23 * a + b**2 + 6 * f**2 - 8 * g - 196,
        4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * f - 11 * g,
    )


def three_bar_truss(left, middle, right):
    """The bars meet at one node, which is pulled along either of the outer ones."""
    directions = np.array([(-1, 1), (0, np.sqrt(2)), (1, 1)]) / np.sqrt(2)
    lengths, areas = np.array([np.sqrt(2), 1, np.sqrt(2)]), np.array([left, middle, right])
    stiffness = directions.T @ ((areas / lengths)[:, None] * directions)
    stresses = directions / lengths[:, None] @ np.linalg.solve(stiffness, 2 * directions[::2].T)
    return 100 * lengths @ areas, *np.abs(stresses).max(0) / 2


def sandwich_panel(core, core_density, width, plies, material):
    """A strip 1.2 m long under 3 kN, with faces of so many plies of 0.25 mm on a foam core."""
    density, modulus, strength = _MATERIALS[material]
    face, load, span = 0.25 * plies, 3000, 1200
    depth, shear_modulus, shear_strength = core + face, 0.33 * core_density, 0.011 * core_density
    deflection = load * span**3 / (24 * modulus * width * face * depth**2)
    deflection += load * span / (4 * shear_modulus * width * depth)
    wrinkling = 0.5 * np.cbrt(modulus * 2.6 * shear_modulus**2)
    face_share = load * span / (4 * width * face * depth) / min(strength, wrinkling)
    mass = span * width * (2 * face * density + 1e-9 * core * core_density)
    return mass, deflection / 12, face_share, load / (2 * width * depth) / shear_strength


_SPRING = Problem(coil_spring, ((0.05, 0.1), (0.25, 1.3), (2, 15)), 24)
_VESSEL = Problem(pressure_vessel, ((0.5, 2), (0.25, 1.5), (30, 70), (10, 200)), 26)
_BEAM = Problem(welded_beam, ((0.125, 1), (1, 10), (2, 10), (0.125, 1)), 30)
_METALS, _FACES = ("steel", "aluminium", "titanium"), ("aluminium", "glass", "carbon")
_GEARBOX = (2.6, 3.6), (0.7, 0.8), (17, 28), (7.3, 8.3), (7.3, 8.3), (2.9, 3.9), (5, 5.5)

SUITES = {
    "structures": {
        "spring": _SPRING,
        "vessel": _VESSEL,
        "welded_beam": _BEAM,
        "cantilever": Problem(stepped_cantilever, ((1, 10),) * 5, 30),
        "ten_bars": Problem(ten_bar_truss, ((0.1, 35),) * 10, 50),
    },
    "variations": {
        "beam_margins": _BEAM._replace(solver=as_margins(welded_beam), limit=0.0),
        "noisy_vessel": _VESSEL._replace(noise=0.02),
        "wavy_limit": Problem(wavy_limit, ((0, 1), (0, 1)), 20, limit=0.0),
        "hanging_rod": Problem(
            hanging_rod, ((10, 90), (0.01, 0.3)), 26, whole=(1, 6), materials=_METALS
        ),
    },
    # These five were written before the search was tuned, and scored only afterwards.
    "held_out": {
        "i_beam": Problem(i_beam, ((10, 80), (10, 50), (0.9, 5), (0.9, 5)), 26),
        "speed_reducer": Problem(speed_reducer, _GEARBOX, 32),
        "g09": Problem(g09, ((-5, 5),) * 7, 45, limit=0.0),
        "noisy_truss": Problem(three_bar_truss, ((0.05, 2),) * 3, 26, noise=0.02),
        "sandwich": Problem(
            sandwich_panel, ((10, 80), (30, 200), (60, 300)), 32, whole=(1, 10), materials=_FACES
        ),
    },
}
