"""The presets. Each is a row of data, and the rest of the package reads its fields, not its name.

`docs/method/averaging.md`, `preset.md` and `search.md` give the reasons for the figures.
"""

from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

from jaxmfgp._data.records import Record

LogNormal: TypeAlias = tuple[float, float]  # the median, and the sd of the logarithm


@dataclass(frozen=True, kw_only=True)
class PriorTable(Record):
    """The priors of one level, in units that follow its data. The user's `Priors` replace them.

    Attributes:
        length_scale: of each input, in its range times the root of the number of inputs.
        common_share: for the sampler, the share of that prior's variance that all inputs share.
        overall_length_scale: for the sampler, in place of `length_scale`: one for all inputs, in
            their ranges, which each input's relevance divides.
        relevance_width: of the prior of those relevances.
        follows_residuals: whether the unit of the next two is the residual sd of a regression on
            the level below. Otherwise it is the outputs' sd.
        amplitude: of the stationary term.
        noise: its sd. None suits it to how much the level below leaves uncertain.
        rho: the mean and the sd of a normal prior, in the ratio of the two levels' spreads. None
            centres it on the regression's slope, and leaves it out of a point estimate's penalty.
        length_scale_tail: for the sampler, the weight of a heavier tail towards long length scales.
        amplitude_growth: for the sampler, the power by which the amplitude follows long ones.
        amplitude_tail: for the sampler, the weight of a heavier tail towards no amplitude.
        noise_tail: the same, towards no noise.
        warp_width: for the sampler, the scale of each input's warp towards a logarithm; 0 for none.
    """

    length_scale: LogNormal = (0.6, 1.2)
    common_share: float = 0.0
    overall_length_scale: LogNormal | None = None
    relevance_width: float = 2.0
    follows_residuals: bool = True
    amplitude: LogNormal = (1.2, 1.3)
    noise: LogNormal | None = None
    rho: tuple[float, float] | None = None
    length_scale_tail: float = 0.0
    amplitude_growth: float = 0.0
    amplitude_tail: float = 0.0
    noise_tail: float = 0.0
    warp_width: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Sampler(Record):
    """How a level with few rows draws its parameters.

    Attributes:
        most_moves: of the particles, at each temperature.
        integrates_rho: whether rho is integrated out in closed form, as wide priors need.
        is_incremental: whether rows come one by one. The sampler then goes on from its last draws,
            and rows are padded further, so that few new shapes compile.
    """

    most_moves: int = 8
    integrates_rho: bool = False
    is_incremental: bool = False


@dataclass(frozen=True, kw_only=True)
class Preset:
    """What a fit does about the options that the user leaves as None.

    Attributes:
        open_options: those that the data decides. The others are off.
        kernel: unless that is open, or given.
        terms: the parts of a covariance that every level has if it can, whether or not they are
            asked for. The candidates of a level then share their compiled programs.
        lowest_priors: of a level without parents, as `upper_priors` are of the others.
        inference: the default of that option.
        estimator: "likelihood" is penalised by the priors only at a level with many parameters.
        skips_search: among the levels with few rows, those whose likeliest draw serves as their
            point estimate.
        shares_transform: whether an upper level takes any transform that the one below has chosen.
        lower_draw_share: of `n_draws`, that a level keeps if another is built on it.
    """

    open_options: frozenset[str] = frozenset()
    kernel: str = "gaussian"
    terms: frozenset[str] = frozenset()
    lowest_priors: PriorTable = PriorTable()
    upper_priors: PriorTable = PriorTable()
    sampler: Sampler = Sampler()
    inference: Literal["averaged", "plugin"] = "averaged"
    estimator: Literal["likelihood", "penalised", "em"] = "likelihood"
    skips_search: Literal["none", "upper", "all"] = "none"
    shares_transform: bool = False
    lower_draw_share: float = 1.0


# These are wide, so that the data can switch each term off, the noise included.
_WIDE = PriorTable(
    length_scale=(1.0, 1.6),
    overall_length_scale=(0.8, 1.2),
    amplitude=(2.0, 1.7),
    noise=(0.01, 3.0),
)
# A search starts from three or four rows, whose regression on the level below is mostly chance.
# These expect little noise and a response that changes, so that unexplored parts stay in doubt.
# Their tails let the rows show a smooth, exact response, as most structures have.
_EXPLORING = PriorTable(
    length_scale=(0.26, 0.7),
    common_share=0.6,
    follows_residuals=False,
    amplitude=(1.0, 0.6),
    noise=(0.015, 1.5),
    rho=(0.85, 0.45),
    length_scale_tail=1.0,
    amplitude_growth=1.5,
    noise_tail=0.5,
    warp_width=2.0,
)

PRESETS: dict[str | None, Preset] = {
    "auto": Preset(
        open_options=frozenset(
            ["kernel", "warp", "output_transform", "link", "roughness", "varying_noise", "robust"]
        ),
        terms=frozenset(["warp", "varying_noise", "roughness", "plane", "link", "gaps"]),
        lowest_priors=_WIDE,
        upper_priors=replace(_WIDE, overall_length_scale=(1.6, 1.2), noise=(0.03, 3.0)),
        sampler=Sampler(most_moves=12, integrates_rho=True),
        estimator="penalised",
        skips_search="upper",
    ),
    None: Preset(),
    "paper": Preset(inference="plugin", estimator="em"),
    "search": Preset(
        open_options=frozenset(["output_transform"]),
        kernel="matern52",
        terms=frozenset(["warp"]),
        lowest_priors=_EXPLORING,
        upper_priors=replace(
            _EXPLORING,
            amplitude=(0.65, 0.9),
            amplitude_tail=1.0,
            amplitude_growth=0.0,
            warp_width=0.0,
        ),
        sampler=Sampler(is_incremental=True),
        estimator="penalised",
        skips_search="all",
        shares_transform=True,
        lower_draw_share=0.25,  # their many rows leave less doubt, and make each draw slow
    ),
}
DEFAULT_PRESET = "auto"
PRESET_FOR_AN_OPTIMUM = "search"  # a campaign's default, if that is its goal
PRESET_HELP = (
    "'auto' finds the structure of the data; 'none' is a quicker model of fixed structure; "
    "'search' suits a search for an optimum; 'paper' has the paper's settings"
)
