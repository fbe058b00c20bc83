"""What a level's model is, declared before it is fitted, and how the user's options decide that."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, TypeAlias

from jaxmfgp._covariance import categorical
from jaxmfgp._covariance.covariance import Covariance, assemble
from jaxmfgp._covariance.inherited import InheritedError
from jaxmfgp._data.functions import differentiable
from jaxmfgp._data.level_data import LevelData, prepared, transform_name
from jaxmfgp._data.options import TRANSFORM_NAMES, Settings
from jaxmfgp._estimation.averaging import has_few_rows
from jaxmfgp._estimation.estimators import Estimator, PaperEstimator
from jaxmfgp._math.output_transforms import OutputTransform
from jaxmfgp._math.types import Values
from jaxmfgp._solvers.choice import choose_solver, rival_of
from jaxmfgp._solvers.solver import Solver

Choice: TypeAlias = Literal[
    "kernel",
    "transform",
    "warps",
    "link",
    "noise_coefs",
    "categories",
    "roughness",
    "roughness below",
    "outliers",
]

# A level with few rows does not make these choices. Its draws cover all their outcomes.
AVERAGED: frozenset[Choice] = frozenset(["kernel", "link", "noise_coefs"])


@dataclass(frozen=True, kw_only=True)
class Inference:
    """How a level's parameters are found, and how its intervals allow for doubt about them.

    Attributes:
        estimator: of the point estimate.
        integrates_trend: whether the posterior carries the uncertainty of the trend.
        n_draws: how many parameter draws predictions average over; 1 means the point estimate.
        has_wide_priors: whether the priors are the preset's; see `PriorContext`.
        has_mixture_intervals: whether intervals are quantiles of the mixture over the draws.
            Otherwise they are Gaussian, with that mixture's mean and variance.
    """

    estimator: Estimator
    integrates_trend: bool
    n_draws: int
    has_wide_priors: bool
    has_mixture_intervals: bool


@dataclass(frozen=True, eq=False, kw_only=True)
class Description:
    """One level's model. The plain model, every option and every preset are all descriptions.

    Attributes:
        data: the rows that are modelled, on the output scale and without outliers, with any
            gradients, and the parent levels that they are built on.
        covariance: the terms of its own process, and its noise.
        rival_solver: one that may yet replace `solver`; see `fine_detail.py`.
        free: those of the covariance's optional parameters that are estimated.
        held: values for optional parameters that are not free. Any others are off.
        undecided: what is left for the data to choose; see `proposals.py`.
        follows_users_units: whether a level without a transform is linear in the level below as
            the user gave it, rather than in that level's transformed outputs. A transform that the
            user did not name must not change the relation between the levels.
        is_differentiated: whether this level, or one that is built on it, has gradients.
    """

    data: LevelData
    covariance: Covariance
    solver: Solver
    rival_solver: Solver | None = None
    inference: Inference
    free: frozenset[str] = frozenset()
    held: Values = field(default_factory=dict)
    undecided: frozenset[Choice] = frozenset()
    follows_users_units: bool = False
    is_differentiated: bool = False

    @property
    def parents(self) -> tuple[int, ...]:
        return self.data.parents

    @property
    def is_averaged(self) -> bool:
        return self.inference.n_draws > 1

    @property
    def is_ranked_by_evidence(self) -> bool:
        """An upper level with few rows would overfit the likelihood, but not the evidence."""
        return bool(self.parents) and self.is_averaged

    @property
    def is_only_sampled(self) -> bool:
        """Whether its likeliest draw serves as its point estimate, which spares a search."""
        return self.is_ranked_by_evidence and self.inference.has_wide_priors

    def undone_below(self, lower: LevelData) -> OutputTransform | None:
        """The transform of a parent level, if this level undoes it before rho applies."""
        is_undone = self.follows_users_units and self.data.transform is None
        return lower.transform if is_undone else None

    def solved_by(self, solver: Solver) -> "Description":
        """The model under this solver.

        One that predicts from the nearest rows merges replicates, which would otherwise crowd out
        all other neighbours. It also drops the preset's plane: fitted to a few near rows, that
        would carry their slope far into a gap. At an upper level it models the inherited error.
        """
        inherited = InheritedError() if solver.is_local and self.parents else None
        covariance = replace(self.covariance, inherited=inherited)
        if not solver.is_local:
            return replace(self, covariance=covariance, solver=solver)
        data = self.data
        if data.replicates is None:
            merging = replace(data.observed, merges_replicates=True, always_merges=True)
            data = prepared(merging, transform_name(data), data.outliers)
        return replace(self, data=data, covariance=covariance.without_plane(), solver=solver)

    def plugged_in(self) -> "Description":
        """The same model, with its point estimate taken as exact."""
        return replace(self, inference=replace(self.inference, integrates_trend=False, n_draws=1))


def describe(levels: Sequence[LevelData], settings: Settings) -> tuple[Description, ...]:
    """Each observed level's description."""
    return tuple(_described(level, levels, settings) for level in levels)


def _described(level: LevelData, levels: Sequence[LevelData], settings: Settings) -> Description:
    is_auto = settings.preset == "auto"
    free, undecided = _requested_parameters(level), _left_to_the_data(level, is_auto=is_auto)
    kernel, above = level.requested.kernel, [lv for lv in levels[level.index + 1 :] if lv.parents]
    if is_differentiated := any(each.gradients is not None for each in (level, *above)):
        kernel = differentiable(kernel, level.index, len(level.span))
        undecided -= {"link"} if level.gradients is None else {"link", "outliers"}
    categories = categorical.parameter_names(level)
    optional = free | ({"extrapolation_sd"} if "warps" in free else set())
    if any(upper.requested.roughness for upper in levels if level.index in upper.parents):
        optional |= {"roughness"}
    if is_auto:  # all its candidates have every optional parameter, so that they share programs
        optional = {"warps", "noise_coefs", "roughness", "linear_variance", "extrapolation_sd"}
        optional |= {*["link_variance"] * (len(level.parents) == 1 and not is_differentiated)}
        optional |= {*["kernel_index"] * ("kernel" in undecided)}
    has_options = bool(optional or undecided)
    if level.gradients is not None and level.gradients.noise is None:
        optional |= {"gradient_noise_variance"}

    transform = level.requested.output_transform
    data = prepared(
        replace(level, merges_replicates=has_options),
        transform if transform in TRANSFORM_NAMES else "none",
    )
    solver = choose_solver(data, settings)
    is_averaged = settings.averaged and solver.can_average and has_few_rows(data)
    if is_averaged:  # draws cannot overfit, so the likeness of categories need not earn its place
        free, undecided = free | categories, undecided - {"categories"}
    if not solver.keeps_rows:
        undecided -= {"roughness"}
    has_many_parameters = is_auto or free or categories or level.parents[1:] or level.gradients
    inference = Inference(
        estimator=_estimator(settings, is_penalised=bool(has_many_parameters)),
        integrates_trend=settings.averaged,
        n_draws=settings.n_draws if is_averaged else 1,
        has_wide_priors=is_auto,
        has_mixture_intervals=has_options or data.transform is not None,
    )
    return Description(
        data=data,
        covariance=assemble(kernel, optional | categories),
        solver=solver,
        rival_solver=None if is_differentiated else rival_of(solver, data, settings),
        inference=inference,
        free=frozenset(free),
        undecided=frozenset(undecided),
        follows_users_units=any(
            "transform" in _left_to_the_data(levels[k], is_auto=is_auto) for k in level.parents
        ),
        is_differentiated=is_differentiated,
    ).solved_by(solver)


def _requested_parameters(level: LevelData) -> set[str]:
    """The optional parameters that the user asked for, and that this level can have."""
    requested = level.requested
    is_wanted = {
        "warps": requested.warp,
        "noise_coefs": requested.varying_noise and level.noise is None,
        "link": requested.link == "nonlinear" and level.parents,
    }
    return {name for name in is_wanted if is_wanted[name]}


def _left_to_the_data(level: LevelData, *, is_auto: bool) -> set[Choice]:
    requested = level.requested

    def is_open(option: object) -> bool:
        return is_auto and option is None

    # A known noise is additive in the user's units, which speaks against any transform.
    has_additive_noise = level.noise is not None and level.noise.any()
    is_undecided: dict[Choice, object] = {
        "kernel": is_auto and requested.is_kernel_open,
        "transform": requested.output_transform == "auto"
        or (is_open(requested.output_transform) and not has_additive_noise),
        "warps": is_open(requested.warp),
        "link": is_open(requested.link) and len(level.parents) == 1,
        "noise_coefs": is_open(requested.varying_noise) and level.noise is None,
        "categories": level.categories,
        "roughness": is_open(requested.roughness),
        "roughness below": (requested.roughness or is_open(requested.roughness)) and level.parents,
        "outliers": requested.robust or is_open(requested.robust),
    }
    return {choice for choice in is_undecided if is_undecided[choice]}


def _estimator(settings: Settings, *, is_penalised: bool) -> Estimator:
    if settings.preset == "paper":
        return PaperEstimator(uses_em=settings.method != "coupled")
    return Estimator(is_penalised)
