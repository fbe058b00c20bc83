"""One level of fidelity as the user describes it, with any priors."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import Any

from numpy.typing import ArrayLike

from jaxmfgp._data.checks import finite, per_input
from jaxmfgp._math.kernels import name_or_function
from jaxmfgp._math.types import Basis, Kernel


@dataclass(frozen=True, kw_only=True)
class Priors:
    """Independent priors on a level's parameters. What is left as None follows the data.

    Each has a centre, which is its median in the user's units, and a width. The priors are
    log-normal, so a width is the standard deviation of the natural logarithm: 0.7 means "within a
    factor of about 2". Only rho's prior is normal, and its width is in rho's own units.

    That holds under any output transform, too. The noise and rho are then those of a typical row.

    Attributes:
        length_scale: one for all inputs, or one for each: in order, or by name in a Series or dict.
        length_scale_width: the width of that prior.
        amplitude: the standard deviation of the level's own process, in the units of its outputs.
        amplitude_width: the width of that prior.
        noise_sd: the standard deviation of the noise, where it is estimated.
        noise_sd_width: the width of that prior.
        rho: the factor that scales the level below.
        rho_width: the standard deviation of that prior.

    Raises:
        ValueError: an entry is not finite or, except for rho, not positive.

    >>> import jaxmfgp as mf
    >>> low, high = mf.problems.sine.sample((80, 10), seed=1)
    >>> priors = mf.Priors(noise_sd=0.1, noise_sd_width=0.05)  # nearly known
    >>> model = mf.fit([low, mf.Level(*high, priors=priors)])
    >>> round(model.predict([1.0]).noise_variance ** 0.5, 2)
    0.1
    """

    length_scale: float | Sequence[float] | Mapping[str, float] | None = None
    length_scale_width: float | None = None
    amplitude: float | None = None
    amplitude_width: float | None = None
    noise_sd: float | None = None
    noise_sd_width: float | None = None
    rho: float | None = None
    rho_width: float | None = None

    def __post_init__(self) -> None:
        for name in (field.name for field in fields(self)):
            if (value := getattr(self, name)) is None:
                continue
            labelled = getattr(value, "labelled", value)
            value = list(value.values()) if isinstance(value, Mapping) else value
            array = finite(f"Priors.{name}", value)
            if array.ndim > (name == "length_scale") or (name != "rho" and (array <= 0).any()):
                raise ValueError(f"Priors.{name} is {value!r}; pass one positive number, or None.")
            plain = float(value) if isinstance(value, numbers.Real) else array.tolist()
            own: Any = tuple(plain) if isinstance(plain, list) else plain
            if array.ndim and hasattr(labelled, "keys"):
                own = _Labelled(own)
                own.labelled = labelled.copy() if hasattr(labelled, "copy") else labelled
            object.__setattr__(self, name, own)


class _Labelled(tuple[float, ...]):
    """Length scales that remember the Series or mapping that they came from."""

    labelled: Any


def in_order(priors: Any, inputs: Sequence[str] | None) -> Any:
    """The priors, with labelled length scales put in the order of these inputs."""
    if not isinstance(scales := getattr(priors, "length_scale", None), _Labelled):
        return priors
    ordered = per_input("Priors.length_scale", scales.labelled, inputs)
    return replace(priors, length_scale=tuple(ordered))


@dataclass(frozen=True, eq=False)
class Level:
    """One level's data and options. An option left as None takes the value given to `fit`.

    Use it in place of a pair `(x, z)` to give a level gradients, or options of its own. It is
    checked when it is passed to `fit`.

    Attributes:
        x: inputs (n, d), (n,) for one input, or a DataFrame.
        z: outputs (n,), or (n, m) for m of them, in any units.
        gradients: the derivative of `z` by each input, as (n, d) or as a DataFrame by input name.
            NaN marks one that was not observed, and a DataFrame may leave inputs out. For m
            outputs, pass (n, m, d), or a dict of such tables by output name.
        gradient_noise: "estimate", which is the default, or the known noise variance of the
            derivatives: one number, 0 included, one for each input, or a table like `gradients`.
        kernel: "gaussian", "matern52", "matern32", "matern12", a Matern kernel with
            "_product" after its name, or a JAX function (see `kernels`).
        trend: the basis of the level's own mean: "zero", "constant", "linear", "quadratic", or a
            JAX function (see `bases`).
        scaling: the basis of rho, which multiplies the level below; the same choices.
        noise: "estimate", or the known noise variance, in the squared units of `z`: one number,
            0 included, or one per row.
        priors: your own `Priors` on the level's parameters.
        warp: learn a monotone map of each input, from linear to logarithmic.
        output_transform: "log", "sqrt", "logit" for shares from 0 to 1, or "none". "auto" takes
            the likeliest of "log", "sqrt" and "none". "log_above" pulls in only the outputs above
            their median, which suits a search for a minimum; "log_below" mirrors it. "shifted_log"
            and "reflected_log" do so from the least or the largest output on. "auto_above" and
            "auto_below" add the two of their side to the choices of "auto".
        link: "nonlinear" adds a smooth function of the level below to rho times that level.
        roughness: let the level inherit, at shared inputs, as much of the residuals below as the
            data supports.
        varying_noise: let the estimated noise vary with the inputs.
        robust: find bad rows, list them, and give them no weight.

    >>> import jaxmfgp as mf
    >>> low, high = mf.problems.sine.sample((80, 10), seed=1)
    >>> model = mf.fit([low, mf.Level(*high, noise=0.1**2)])
    >>> round(float(model.params[1].noise_variance), 4)
    0.01
    """

    x: ArrayLike
    z: ArrayLike
    _: KW_ONLY
    gradients: Any = None
    gradient_noise: Any = None
    kernel: str | Kernel | None = None
    trend: str | Basis | None = None
    scaling: str | Basis | None = None
    noise: str | ArrayLike | None = None
    priors: Priors | None = None
    warp: bool | None = None
    output_transform: str | None = None
    link: str | None = None
    roughness: bool | None = None
    varying_noise: bool | None = None
    robust: bool | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"kernel": name_or_function(self.kernel)}  # a jitted one cannot pickle
