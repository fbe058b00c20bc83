"""What a fit found in each level, for programs and in words."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from jaxmfgp._covariance import link, noise, warp
from jaxmfgp._data.level_data import LevelData, transform_name
from jaxmfgp._data.names import Names, listed
from jaxmfgp._data.rows import rho_by_parent
from jaxmfgp._fitting.fitted_level import FittedLevel
from jaxmfgp._math.kernels import KERNELS
from jaxmfgp._math.output_transforms import IN_WORDS
from jaxmfgp._model.state import State


@dataclass(frozen=True, kw_only=True)
class Structure:
    """What one level's model has beyond the plain one; `print` it for the same in words.

    Attributes:
        kernel: its name, or None for a function of your own. Where the preset averages over
            kernels, it is the likeliest.
        warped_inputs: the positions of those that are notably warped.
        output_transform: "none", "log", "sqrt" or "logit".
        nonlinear: the probability that the link to the level below is nonlinear.
        roughness: the share of the residual variance below that passes up at shared inputs.
        varying_noise: whether the noise varies with the inputs, beyond what a transform explains.
        noise_free: whether the estimated noise is below a thousandth of the outputs' spread.
        bad_rows: the rows that look wrong, counted from 0. They have no weight in the fit.
        contributions: over unordered sources, each one's share of the variation that the level
            takes from them all. They sum to 1, unless it takes none. Other levels have none.
        findings: a sentence for each of these that holds.
    """

    kernel: str | None
    warped_inputs: tuple[int, ...]
    output_transform: str
    nonlinear: float
    roughness: float
    varying_noise: bool
    noise_free: bool
    bad_rows: tuple[int, ...]
    contributions: tuple[float, ...] = ()
    findings: tuple[str, ...] = field(default=(), repr=False)

    def __str__(self) -> str:
        return "\n".join(self.findings) or "Nothing beyond the plain model."


def structures(state: State) -> tuple[Structure, ...]:
    return tuple(_structure(state, level) for level in state.fitted)


def _contributions(fitted: FittedLevel) -> tuple[float, ...]:
    """Each source's share of the sum of the standard deviations of rho times its mean.

    Those are taken over the level's rows, and the shares are averaged over its draws.
    """
    level, sources = fitted.data, fitted.description.below(plugin=False).moments
    rhos = rho_by_parent(level.scaling.values, fitted.draws["scaling_coefs"], len(sources))
    means = [np.asarray(source.mean)[: len(level)] for source in sources]
    parts = np.array([rho * (mean - mean.mean()) for rho, mean in zip(rhos, means, strict=True)])
    sizes = parts.std(2)
    return tuple((sizes / (sizes.sum(0) + 1e-300)).mean(1).tolist())


def _structure(state: State, fitted: FittedLevel) -> Structure:
    level, kernel, draws, parents = (
        fitted.data,
        fitted.kernel,
        fitted.draws,
        fitted.description.parents,
    )
    shares = _contributions(fitted) if len(parents) > 1 else ()
    return Structure(
        kernel=next((name for name, known in KERNELS.items() if known is kernel), None),
        warped_inputs=warp.notably_warped(draws),
        output_transform=transform_name(level),
        nonlinear=link.probability_of_link(draws),
        roughness=max((noise.roughness_share(lower.draws) for lower in parents), default=0.0),
        varying_noise=noise.probability_of_varying(draws) > 0.5,
        noise_free=noise.is_negligible(level, draws),
        bad_rows=level.outliers,
        contributions=shares,
        findings=(*_about_rows(level, state.names), *_about_parameters(state, fitted, shares)),
    )


def _about_rows(level: LevelData, names: Names) -> Iterator[str]:
    name, outliers = f"Level {level.index}", level.outliers
    if level.lacking:
        lacking = listed([names.of_input(i) for i in level.lacking])
        yield f"{name} lacks {lacking}, so the levels above learn that effect alone."
    if len(outliers) == 1:
        yield f"Row {outliers[0]} of level {level.index} looks wrong, and has no weight."
    elif outliers:
        yield f"Rows {listed(outliers)} of level {level.index} look wrong, and have no weight."
    if level.replicates is not None and level.observed.has_copied_rows:
        yield f"{name} has exact copies of rows, which count once."
    if level.transform is not None:
        scale = IN_WORDS[level.transform.name]
        yield f"{name} is modelled through the {scale} of its outputs."


def _about_parameters(
    state: State, fitted: FittedLevel, shares: tuple[float, ...]
) -> Iterator[str]:
    description, level, draws = fitted.description, fitted.data, fitted.draws
    index, covariance = level.index, description.covariance
    if state.settings.preset == "auto" and description.is_differentiated:
        left_out = ["a nonlinear link"] * (len(level.parents) == 1) + ["a product kernel"]
        left_out += ["leaving out bad rows"] * (level.gradients is not None)
        where = "at" if level.gradients is not None else "above"
        yield (
            f"There are gradients {where} level {index}, so there the preset did not try "
            f"{listed(left_out)}."
        )
    for term in covariance.terms:
        yield from term.findings(level, state.names, draws)
    rho = draws["scaling_coefs"]
    if rho.size and np.mean(np.all(rho == 0, axis=1)) > 0.5:
        below = "any source" if shares else f"level {index - 1}"
        yield f"Level {index} shows no sign of depending on {below}."
    elif rho.size and shares:
        parts = [f"level {k} gives {shares[k]:.0%}" for k in np.argsort(shares)[::-1].tolist()]
        yield f"Of what level {index} takes from its sources, {listed(parts)}."
    for lower in description.parents:
        for term in lower.description.covariance.terms:
            yield from term.findings_above(lower.data, level, lower.draws)
    yield from covariance.noise.findings(level, state.names, draws)


def findings(state: State) -> list[str]:
    return [line for level in structures(state) for line in level.findings]
