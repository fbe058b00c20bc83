"""One level of fidelity, as the user describes it."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxmfgp._data.functions import as_given
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.options import STRUCTURE_OPTIONS
from jaxmfgp._data.priors import Priors
from jaxmfgp._math.kernels import name_or_function
from jaxmfgp._math.types import Basis, Kernel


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
            the likeliest of "log", "sqrt" and "none".
        link: "nonlinear" lets the level's own process take the level below as one more input.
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


def as_level(level: LevelData, kernel: Kernel) -> Level:
    """The `Level` that gives this data with this kernel, in views that cannot change the data."""
    level = level.observed
    x, z = (np.broadcast_to(array, array.shape) for array in (level.x, level.z))
    noise = "estimate" if level.noise is None else level.noise.copy()[()]
    functions = {"kernel": kernel, **vars(level.bases)}
    options: dict[str, Any] = {role: as_given(function) for role, function in functions.items()}
    options |= {name: getattr(level.requested, name) for name in STRUCTURE_OPTIONS}
    if level.gradients is not None:
        tables = zip(("gradients", "gradient_noise"), level.gradients, strict=True)
        options |= {name: table[..., level.uses] for name, table in tables if table is not None}
    return Level(x, z, noise=noise, priors=level.priors, **options)
