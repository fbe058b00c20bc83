"""The one home of each option's default, choices and check.

`fit` and the regressor take their defaults from here, and the command line its flags. Nothing heavy
is imported, so that `jaxmfgp --help` answers at once.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

from jaxmfgp._data.presets import DEFAULT_PRESET, PRESET_HELP, PRESETS, Preset
from jaxmfgp._data.scalars import choice, integer, switch

KERNEL_NAMES = (
    "gaussian",
    "matern52",
    "matern32",
    "matern12",
    "matern52_product",
    "matern32_product",
    "matern12_product",
)
BASIS_NAMES = ("zero", "constant", "linear", "quadratic")
TRANSFORM_NAMES = ("log", "sqrt", "logit", "log_above", "log_below", "shifted_log", "reflected_log")
# Each of these leaves the transform to the data, and has some to try besides "none", "log" and
# "sqrt". It starts from the first of those.
AUTOMATIC_TRANSFORMS = {
    "auto": (),
    "auto_above": ("log_above", "shifted_log"),
    "auto_below": ("log_below", "reflected_log"),
}
MOST_AT_ONCE = 1000  # runs in a batch or under way, since each choice allows for all the others
GOALS = ("surrogate", "minimize", "maximize", "threshold")


class Option(NamedTuple):
    default: Any
    help: str | None = None  # an option without it has no flag of its own
    choices: Collection[str | None] | None = None
    minimum: int | None = None  # of a whole number
    is_switch: bool = False

    def checked(self, name: str, value: Any) -> Any:
        if self.is_switch:
            return switch(name, value)
        if self.choices is not None:
            choice(name, value, self.choices)
        if self.minimum is None or value is self.default is None:
            return value
        return integer(name, value, self.minimum)


def _option(default: Any, help: str | None = None, **rules: Any) -> Any:
    return field(default=default, metadata={"option": Option(default, help, **rules)})


@dataclass(frozen=True)
class Settings:
    """The options that concern the whole fit. They are checked and completed on creation."""

    method: str = _option("recursive", "the estimator", choices=("recursive", "coupled"))
    preset: str | None = _option(DEFAULT_PRESET, PRESET_HELP, choices=(*PRESETS, "none"))
    ordered: bool = _option(True, is_switch=True)
    inference: str | None = _option(
        None, "how intervals are made (default: averaged)", choices=(None, "averaged", "plugin")
    )
    search: str = _option("race", choices=("race", "full"))
    approximation: str = _option(
        "auto", "of large levels", choices=("auto", "exact", "inducing", "vecchia")
    )
    n_inducing: int | None = _option(
        None, "inducing points (default: as many as needed)", minimum=1
    )
    n_neighbors: int | None = _option(
        None, "nearest neighbours of the Vecchia approximation (default: 20)", minimum=1
    )
    n_starts: int = _option(20, "starts for each optimisation", minimum=1)
    n_draws: int = _option(64, minimum=2)
    outputs: str = _option(
        "auto", "how several outputs are modelled", choices=("auto", "separate", "components")
    )
    n_components: int | None = _option(
        None, "of a field of outputs (default: as many as needed, up to 16)", minimum=1
    )
    seed: int = _option(0, "fixes the result", minimum=0)

    def __post_init__(self) -> None:
        for name, option in SETTINGS.items():
            object.__setattr__(self, name, option.checked(name, getattr(self, name)))
        if self.ordered is None:
            raise ValueError("ordered is None; pass True, or False for sources in no order.")
        # Open options are settled level by level, so the coupled estimator fits the plain model.
        if self.preset == "none" or (self.method == "coupled" and self.defaults.open_options):
            object.__setattr__(self, "preset", None)
        object.__setattr__(self, "inference", self.inference or self.defaults.inference)
        for name, own in (("n_inducing", "inducing"), ("n_neighbors", "vecchia")):
            if getattr(self, name) is not None and self.approximation not in ("auto", own):
                raise ValueError(
                    f"{name} has no meaning with approximation={self.approximation!r}; drop one of "
                    "them."
                )
        if self.n_inducing is not None and self.n_neighbors is not None:
            raise ValueError("n_inducing and n_neighbors belong to two approximations; drop one.")
        if self.n_components is not None and self.outputs == "separate":
            raise ValueError(
                "n_components has no meaning with outputs='separate'; drop one of them."
            )

    @property
    def defaults(self) -> Preset:
        """What the preset stands for."""
        return PRESETS[self.preset]

    def is_open(self, option: str, options: "LevelOptions") -> bool:
        """Whether a level with these options leaves this one for the data to decide."""
        return getattr(options, option) is None and option in self.defaults.open_options

    def finds_bad_rows(self, options: "LevelOptions") -> bool:
        return bool(options.robust) or self.is_open("robust", options)

    @property
    def averaged(self) -> bool:
        return self.inference == "averaged"

    @property
    def asked_approximation(self) -> str:
        """`approximation`, or the one that `n_inducing` or `n_neighbors` implies."""
        if self.n_inducing is not None:
            return "inducing"
        return self.approximation if self.n_neighbors is None else "vecchia"

    @property
    def needs_whole_covariance(self) -> bool:
        """Whether it has the coupled likelihood or the paper's EM, which have no approximation."""
        return self.method == "coupled" or self.defaults.estimator == "em"

    def is_coupled(self, n_levels: int) -> bool:
        """With one level the two estimators are the same."""
        return self.method == "coupled" and n_levels > 1


@dataclass(frozen=True)
class LevelOptions:
    """The options that a `Level` may set for itself. They are checked against its data."""

    kernel: Any = _option(
        None, "each level's correlation (default: left to the preset)", choices=KERNEL_NAMES
    )
    trend: Any = _option("constant", "the basis of each level's mean", choices=BASIS_NAMES)
    scaling: Any = _option("constant", "the basis of rho", choices=BASIS_NAMES)
    noise: Any = _option("estimate")
    priors: Any = _option(None)
    warp: Any = _option(None, "learn a monotone map of each input", is_switch=True)
    output_transform: Any = _option(
        None,
        "model the outputs after this",
        choices=(None, "none", *TRANSFORM_NAMES, *AUTOMATIC_TRANSFORMS),
    )
    link: Any = _option(None, "to the level below", choices=(None, "linear", "nonlinear"))
    roughness: Any = _option(None, "pass residuals up at shared inputs", is_switch=True)
    varying_noise: Any = _option(None, "let the noise vary with the inputs", is_switch=True)
    robust: Any = _option(None, "find bad rows, and give them no weight", is_switch=True)

    @classmethod
    def first_given(cls, *sources: Mapping[str, Any]) -> "LevelOptions":
        """Each option from the first source in which it is not None."""
        given = ((name, source.get(name)) for source in sources[::-1] for name in LEVEL_OPTIONS)
        return cls(**{name: value for name, value in given if value is not None})


SETTINGS: dict[str, Option] = {f.name: f.metadata["option"] for f in fields(Settings)}
LEVEL_OPTIONS: dict[str, Option] = {f.name: f.metadata["option"] for f in fields(LevelOptions)}
# Left as None, these are for the preset to decide.
STRUCTURE_OPTIONS = ("warp", "output_transform", "link", "roughness", "varying_noise", "robust")


def split(arguments: Mapping[str, Any]) -> tuple[Settings, dict[str, Any]]:
    """Of a call's arguments by name, the checked settings, and what `checked_dataset` takes."""
    settings = Settings(**{name: arguments[name] for name in SETTINGS if name in arguments})
    shared = {name: arguments.get(name) for name in (*LEVEL_OPTIONS, "categorical", "periodic")}
    return settings, shared | {
        "ordered": settings.ordered,
        "allow_missing": arguments.get("allow_missing"),
    }
