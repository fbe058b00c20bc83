"""Each parameter, declared once. `docs/method.md` and `docs/intervals.md` tabulate the figures."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxmfgp._estimation import extensions
from jaxmfgp._math.bases import constant
from jaxmfgp._parameters.context import Subproblem
from jaxmfgp._parameters.space import Parameter, Prior, Space
from jaxmfgp._parameters.transforms import Fixed, Log, Whitened


def length_scales(problem: Subproblem) -> Parameter:
    level, given = problem.level, problem.level.priors
    d = len(level.span)
    spacing = len(level) ** (-1 / d)
    longer = np.e if "link" in problem.free else 1.0  # the link then explains much of the shape
    return Parameter(
        name="length_scales",
        label="length scale {input}",
        domain="above 0",
        guess=level.span / 2,
        transform=Log(level.span),
        # The data says nothing of a constant input's scale.
        bounds=(np.log(1e-4) * level.varies, np.log(1e2) * level.varies),
        starts=(np.log(0.3 * spacing), np.log(2 * d)),
        prior=Prior(
            _or(given.length_scale, 0.6 * np.sqrt(d) * level.span * longer),
            _or(given.length_scale_width, 1.2),
        ),
        is_penalised=True,
    )


def variance(problem: Subproblem) -> Parameter:
    given, centre = problem.level.priors, 2 * np.log(problem.regression.residual_sd)
    return Parameter(
        name="variance",
        label="amplitude (sd)",
        is_variance=True,
        domain="above 0",
        guess=np.array(problem.residual_sd**2),
        transform=Log(np.array(problem.level.spread**2)),
        bounds=(-30.0, 15.0),
        starts=(centre - 2, centre + 2),
        step=2.0,
        prior=Prior(
            _or(given.amplitude, 1.2 * problem.residual_sd) ** 2,
            2 * _or(given.amplitude_width, 1.3),
        ),
    )


def noise_variance(problem: Subproblem) -> Parameter:
    """The estimated part of the noise, which is 0 where the noise is known."""
    level, given, width = problem.level, problem.level.priors, _noise_width(problem)
    is_estimated, centre = level.noise is None, 2 * np.log(problem.regression.residual_sd)
    return Parameter(
        name="noise_variance",
        label="noise (sd)",
        is_variance=True,
        domain="0 or more",
        guess=np.array(0.1 * problem.residual_sd**2 * is_estimated),
        transform=Log(np.array(level.spread**2)) if is_estimated else Fixed(np.zeros(())),
        bounds=(-30.0, 10.0),
        starts=(centre - 8, centre + 0.5),
        step=2.0,
        prior=Prior(
            _or(given.noise_sd, problem.residual_sd * np.exp(-0.65 * width)) ** 2,
            2 * _or(given.noise_sd_width, width),
        ),
    )


def scaling_coefs(problem: Subproblem) -> Parameter:
    level, given, unit = problem.level, problem.level.priors, problem.rho_unit
    design, (slope, residual_sd) = level.scaling, problem.regression
    is_used = design.whitener.any(axis=0)
    centre, step = slope * problem.white_ones, min(residual_sd, 1.0)
    width = min(4 * residual_sd * max(abs(slope), 1), 2.0) * unit
    return Parameter(
        name="scaling_coefs",
        label="rho" if level.form.scaling is constant else "rho coefficient {index}",
        guess=problem.constant_rho(problem.rho),
        transform=Whitened(
            np.asarray(design.whitener * unit),
            np.asarray(design.white.T @ design.values / (len(level) * unit)),
        ),
        bounds=(-1e3 * is_used, 1e3 * is_used),
        starts=(centre - step / 2, centre + step / 2),
        step=step,
        prior=Prior(
            problem.constant_rho(_or(given.rho, problem.rho)),
            _or(given.rho_width, width) / unit * is_used,
        ),
    )


def trend_coefs(problem: Subproblem) -> Parameter:
    """Never searched: objectives solve for the trend, or integrate it out under a flat prior."""
    level, outputs = problem.level, problem.level.z
    if problem.below is not None:
        rho = level.scaling.values @ problem.constant_rho(problem.rho)
        outputs = np.asarray(outputs - rho * problem.below.mean)
    guess = level.least_squares_trend(outputs)
    return Parameter(
        name="trend_coefs",
        label="trend" if len(guess) == 1 else "trend coefficient {index}",
        guess=guess,
        transform=Fixed(np.zeros(len(guess))),
    )


DECLARATIONS = [length_scales, variance, noise_variance, scaling_coefs, trend_coefs]


def space(problem: Subproblem) -> Space:
    further = extensions.declared(problem) if problem.level.is_structured else ()
    return Space(problem.level, (*(declare(problem) for declare in DECLARATIONS), *further))


def unrelated(problem: Subproblem) -> Space:
    """With rho at 0, and the priors that the level would have alone."""
    return space(replace(problem, below=None)).changed("scaling_coefs", prior=None)


def profiled(problem: Subproblem, full: Space) -> Space:
    """What is left to search once the M-step has solved for rho and, if it can, the variance."""
    left = full.changed("scaling_coefs", transform=Fixed(np.zeros(len(problem.white_ones))))
    if not problem.can_rescale:
        return left
    left = left.changed("variance", transform=Fixed(np.array(problem.level.spread**2)))
    return left.changed("noise_variance", relative_to="variance", starts=(-8.0, 0.5))


def _noise_width(problem: Subproblem) -> float:
    # Noise cannot be told from what the level below leaves uncertain. Where that is most of the
    # residual, the data could never correct a guess of nearly no noise, so the prior narrows.
    residual, below = problem.residual_sd**2, problem.below
    inherited = 0.0 if below is None else problem.rho**2 * below.covariance.diagonal().mean()
    headroom = np.log(residual / max(float(inherited), 1e-6 * residual)) / 2
    return float(np.clip(0.3 + 0.5 * headroom, 0.7, 1.5))


def _or(given: Any, default: Any) -> Any:
    return default if given is None else given
