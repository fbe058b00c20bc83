"""What a fit found in each level, for programs and in words."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from jaxmfgp._covariance import categorical as categories
from jaxmfgp._data.concerns import listed
from jaxmfgp._data.names import Label
from jaxmfgp._data.preparation import transform_name
from jaxmfgp._math.kernels import KERNELS
from jaxmfgp._model.state import State

# A warp of this strength makes one end of the input e times as sensitive as the other.
_NOTABLE_WARP = 1.0


@dataclass(frozen=True, kw_only=True)
class Structure:
    """What one level's model has beyond the plain one; `print` it for the same in words.

    Attributes:
        kernel: its name, or None for a function of your own.
        warped_inputs: the positions of those that are notably warped.
        output_transform: "none", "log" or "sqrt".
        nonlinear: the probability that the link to the level below is nonlinear.
        roughness: the share of the residual variance below that passes up at shared inputs.
        varying_noise: whether the noise varies with the inputs, beyond what a transform explains.
        noise_free: whether the estimated noise is below a thousandth of the outputs' spread.
        bad_rows: the rows that look wrong, counted from 0. They have no weight in the fit.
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
    findings: tuple[str, ...] = field(default=(), repr=False)

    def __str__(self) -> str:
        return "\n".join(self.findings) or "Nothing beyond the plain model."


def structure_of(state: State, index: int) -> Structure:
    level, draws = state.levels[index], state.estimate.draws[index]
    warps = np.median(draws["warps"], axis=0) if "warps" in draws else np.zeros(0)
    is_quiet = np.median(draws["noise_variance"]) < (1e-3 * level.spread) ** 2
    found = Structure(
        kernel=next((name for name, known in KERNELS.items() if known is level.form.kernel), None),
        warped_inputs=tuple(np.flatnonzero(np.abs(warps) > _NOTABLE_WARP).tolist()),
        output_transform=transform_name(level),
        nonlinear=float(np.mean(draws.get("link", 0.0) > 0)),
        roughness=float(np.mean(state.estimate.draws[index - 1].get("roughness", 0.0)))
        * (index > 0),
        varying_noise=bool(np.any(draws.get("noise_coefs", 0.0))),
        noise_free=bool(level.noise is None and is_quiet),
        bad_rows=level.bad_rows,
    )
    return replace(found, findings=tuple(_findings(state, index, found)))


def _findings(state: State, index: int, found: Structure) -> Iterator[str]:
    level, name, below = state.levels[index], f"Level {index}", f"level {index - 1}"
    if level.lacking:
        lacking = listed([state.names.of_input(i) for i in level.lacking])
        yield f"{name} lacks {lacking}, so the levels above learn that effect alone."
    for column, labels in state.names.categories.items() if not index else ():
        yield _likeness(state, column, labels)
    if len(found.bad_rows) == 1:
        yield f"Row {found.bad_rows[0]} of level {index} looks wrong, and has no weight."
    elif found.bad_rows:
        yield f"Rows {listed(found.bad_rows)} of level {index} look wrong, and have no weight."
    if level.replicates is not None and level.observed.has_copied_rows:
        yield f"{name} has exact copies of rows, which count once."
    if found.output_transform != "none":
        scale = {"log": "logarithm", "sqrt": "square root"}[found.output_transform]
        yield f"{name} is modelled through the {scale} of its outputs."
    if found.warped_inputs:
        inputs = listed([state.names.of_input(i) for i in found.warped_inputs])
        yield f"{name} varies faster towards one end of {inputs}, so a warp evens that out."
    if level.is_structured and level.asked.any_kernel and found.kernel != "gaussian":
        yield f"{name} is too rough for the Gaussian kernel, and has {found.kernel}."
    if found.nonlinear > 0.5:
        doubt = f" (probability {found.nonlinear:.0%})" * (found.nonlinear < 1)
        yield f"{name} depends nonlinearly on {below}{doubt}."
    rho = state.estimate.draws[index]["scaling_coefs"]
    if rho.size and np.mean(np.all(rho == 0, axis=1)) > 0.5:
        yield f"{name} shows no sign of depending on {below}."
    if found.roughness:
        yield f"{name} inherits {found.roughness:.0%} of what looks like noise in {below}."
    if found.varying_noise:
        yield f"The noise of level {index} varies with the inputs."
    if found.noise_free:
        yield f"{name} looks noise-free."


def _likeness(state: State, column: int, labels: Sequence[Label]) -> str:
    """As the lowest level that has the input finds it."""
    index = next(level.index for level in state.levels if column not in level.lacking)
    sentence = f"The input {state.names.of_input(column)} has the categories {listed(labels)}"
    draws = state.estimate.draws[index]
    each = (dict(zip(draws, own, strict=True)) for own in zip(*draws.values(), strict=True))
    table = np.mean([categories.likeness(draw, column) for draw in each], axis=0)
    pairs = 1 - table[np.triu_indices(len(labels), 1)]
    if len(labels) < 3 or pairs.min() > np.median(pairs) / 2:
        return f"{sentence}."
    first, second = divmod(int(np.triu(table, 1).argmax()), len(table))
    return f"{sentence}; {labels[first]} and {labels[second]} are the most alike."
