"""The paper's two gradient formulas in dense NumPy, and a check of autodiff against them.

Nothing here shares code with the autodiff path, and no fit calls it. Gradients are ordered as the
length scales, then the noise ratio.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxmfgp import em, likelihoods
from jaxmfgp._data.checks import check_same_rows, column_names, finite, matrix, per_input, vector
from jaxmfgp._data.functions import checked_basis, checked_kernel
from jaxmfgp._data.scalars import choice, resolve
from jaxmfgp._math.bases import BASES
from jaxmfgp._math.kernels import KERNELS, name_or_function
from jaxmfgp._math.linalg import JITTER
from jaxmfgp._math.types import Basis, Kernel, Moments

__all__ = ["GradientCheck", "check_gradients", "likelihood_gradient", "q_gradient"]

_S3, _S5 = np.sqrt(3), np.sqrt(5)
# Each kernel as a function k of the scaled distance r, and -k'(r) / r.
_PROFILES: dict[str, Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]] = {
    "gaussian": lambda r: (np.exp(-(r**2) / 2), np.exp(-(r**2) / 2)),
    "matern52": lambda r: (
        (1 + _S5 * r + 5 * r**2 / 3) * np.exp(-_S5 * r),
        5 / 3 * (1 + _S5 * r) * np.exp(-_S5 * r),
    ),
    "matern32": lambda r: ((1 + _S3 * r) * np.exp(-_S3 * r), 3 * np.exp(-_S3 * r)),
    "matern12": lambda r: (np.exp(-r), np.exp(-r) / np.where(r > 0, r, np.inf)),
}


def likelihood_gradient(
    length_scales: ArrayLike,
    noise_ratio: float,
    x: ArrayLike,
    z: ArrayLike,
    *,
    kernel: str | Kernel = "gaussian",
    trend: str | Basis = "constant",
) -> np.ndarray:
    """The gradient of `likelihoods.profile`, by the formula that ends the paper's section 2.

    With K = R + eta I and kappa = inverse(K) (z - F beta) / sigma, the derivative by a parameter is
    1/2 trace((kappa kappa' - inverse(K)) dK).

    Args:
        length_scales: (d,), theta, in the inputs' units.
        noise_ratio: eta, the noise variance divided by the process's variance.
        x: inputs (n, d).
        z: outputs (n,).
        kernel: a built-in kernel, or its name.
        trend: a basis, or its name.

    Returns:
        (d + 1,): the derivatives by each length scale, and then by the noise ratio.

    Raises:
        ValueError: a shape is wrong, a parameter is not positive, or the kernel is your own.
    """
    x, z, inverse, derivatives = _matrices(length_scales, noise_ratio, x, z, kernel)
    f = _basis("trend", trend, x)
    residual = z - f @ np.linalg.solve(f.T @ inverse @ f, f.T @ inverse @ z)
    kappa = inverse @ residual / np.sqrt(residual @ inverse @ residual / len(z))
    return np.array([np.sum((np.outer(kappa, kappa) - inverse) * d) / 2 for d in derivatives])


def q_gradient(
    length_scales: ArrayLike,
    noise_ratio: float,
    x: ArrayLike,
    z: ArrayLike,
    latent: Moments,
    *,
    kernel: str | Kernel = "gaussian",
    trend: str | Basis = "constant",
    scaling: str | Basis = "constant",
) -> np.ndarray:
    """The gradient of the value of `em.m_step`, by the formula of the paper's appendix B.

    It is that of `likelihood_gradient`, with the M-step's residuals, plus
    rho' ((inverse(K) dK inverse(K)) * Sigma) rho / (2 sigma^2), where Sigma is the covariance in
    `latent` and * multiplies entry by entry.

    Args:
        length_scales: (d,), theta, in the inputs' units.
        noise_ratio: eta, the noise variance divided by the process's variance.
        x: inputs (n, d).
        z: outputs (n,).
        latent: the result of `em.e_step`.
        kernel: a built-in kernel, or its name.
        trend: a basis, or its name.
        scaling: the basis of rho, or its name.

    Returns:
        (d + 1,): the derivatives by each length scale, and then by the noise ratio.

    Raises:
        ValueError: a shape is wrong, a parameter is not positive, or the kernel is your own.
    """
    x, z, inverse, derivatives = _matrices(length_scales, noise_ratio, x, z, kernel)
    mu, sigma = vector("mean", latent[0], len(z)), matrix("covariance", latent[1], len(z))
    f, g = _basis("trend", trend, x), _basis("scaling", scaling, x)
    h = np.hstack([g * mu[:, None], f])
    t = np.pad(g.T @ (inverse * sigma) @ g, (0, f.shape[1]))
    beta = np.linalg.solve(h.T @ inverse @ h + t, h.T @ inverse @ z)
    residual, rho = z - h @ beta, g @ beta[: g.shape[1]]
    variance = (residual @ inverse @ residual + beta @ t @ beta) / len(z)
    kappa = inverse @ residual / np.sqrt(variance)
    return np.array(
        [
            np.sum((np.outer(kappa, kappa) - inverse) * d) / 2
            + rho @ (inverse @ d @ inverse * sigma) @ rho / (2 * variance)
            for d in derivatives
        ]
    )


@dataclass(frozen=True, eq=False)
class GradientCheck:
    """Three gradients and their disagreement; `print` it for a table.

    An error is the largest difference from autodiff over the largest entry, after each entry is
    multiplied by its parameter to remove the units. A user's kernel has no analytic formula, so
    `analytic` and `analytic_error` are then None.

    Attributes:
        autodiff: (d + 1,), by each length scale and then by the noise ratio.
        analytic: the same from the paper's formula.
        finite_difference: the same from central differences.
        analytic_error: the error of `analytic`.
        finite_difference_error: the error of `finite_difference`.
    """

    autodiff: np.ndarray
    analytic: np.ndarray | None
    finite_difference: np.ndarray
    analytic_error: float | None
    finite_difference_error: float

    @property
    def passed(self) -> bool:
        """Whether the errors are within 1e-6 (analytic) and 1e-4 (finite differences)."""
        return (self.analytic_error or 0.0) <= 1e-6 and self.finite_difference_error <= 1e-4

    def __str__(self) -> str:
        names = [*(f"length scale {i}" for i in range(len(self.autodiff) - 1)), "noise ratio"]
        analytic = [None] * len(names) if self.analytic is None else self.analytic
        rows = [
            *zip(names, self.autodiff, analytic, self.finite_difference, strict=True),
            ("relative error", None, self.analytic_error, self.finite_difference_error),
        ]
        lines = [f"{'':16}{'autodiff':>19}{'analytic':>19}{'finite difference':>19}"]
        for name, *cells in rows:
            texts = ("-" if cell is None else f"{cell:.10g}" for cell in cells)
            lines.append(name.ljust(16) + "".join(text.rjust(19) for text in texts))
        return "\n".join([*lines, "passed" if self.passed else "FAILED"])


def check_gradients(
    length_scales: ArrayLike,
    noise_ratio: float,
    x: ArrayLike,
    z: ArrayLike,
    *,
    latent: Moments | None = None,
    kernel: str | Kernel = "gaussian",
    trend: str | Basis = "constant",
    scaling: str | Basis = "constant",
) -> GradientCheck:
    """Set a gradient from autodiff beside the paper's formula, and beside finite differences.

    Check away from an optimum, where a relative error means nothing.

    Args:
        length_scales: (d,), theta, in the inputs' units.
        noise_ratio: eta, the noise variance divided by the process's variance.
        x: inputs (n, d).
        z: outputs (n,).
        latent: None checks `likelihoods.profile`. The result of `em.e_step` checks `em.m_step`.
        kernel: a kernel, or its name. For your own, the formula is left out.
        trend: a basis, or its name.
        scaling: the basis of rho, or its name.

    Returns:
        A `GradientCheck`. `print` it for a table, or read its `passed`.

    Raises:
        ValueError: a shape is wrong, a parameter is not positive, or the covariance is singular.
    """
    point, x, z = _arguments(length_scales, noise_ratio, x, z)
    options: dict[str, Any] = {
        "kernel": checked_kernel("the check", kernel, x.shape[1]),
        "trend": checked_basis("trend", "the check", trend, x),
    }
    if latent is not None:
        options |= {"latent": latent, "scaling": checked_basis("scaling", "the check", scaling, x)}

    def objective(p: np.ndarray) -> jax.Array:
        if latent is None:
            return likelihoods.profile(p[:-1], p[-1], x, z, **options)
        return em.m_step(p[:-1], p[-1], x, z, **options)[0]

    with jax.enable_x64(True):
        if not np.isfinite(objective(point)):
            raise ValueError("The covariance is not positive definite here; raise noise_ratio.")
        autodiff = np.asarray(jax.grad(objective)(point))
        steps = np.diag(1e-5 * point)
        differences = [float(objective(point + h) - objective(point - h)) for h in steps]
    numeric = np.array(differences) / (2e-5 * point)

    def error(other: np.ndarray) -> float:
        size = np.abs([autodiff * point, other * point]).max()
        return float(np.abs((other - autodiff) * point).max() / max(size, 1e-300))

    if options["kernel"] not in KERNELS.values():
        return GradientCheck(autodiff, None, numeric, None, error(numeric))
    formula: Callable[..., np.ndarray] = likelihood_gradient if latent is None else q_gradient
    analytic = formula(point[:-1], point[-1], x, z, **options)
    return GradientCheck(autodiff, analytic, numeric, error(analytic), error(numeric))


def _arguments(
    length_scales: ArrayLike, noise_ratio: float, x: ArrayLike, z: ArrayLike
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    check_same_rows({"x": x, "z": z})
    length_scales = per_input("length_scales", length_scales, column_names(x))
    x = matrix("x", x)
    scales = vector("length_scales", np.atleast_1d(length_scales), x.shape[1])
    point = np.append(scales, finite("noise_ratio", noise_ratio).item())
    if point.min() <= 0:
        raise ValueError("A length scale or the noise ratio is not positive; pass values above 0.")
    return point, x, vector("z", z, len(x))


def _matrices(
    length_scales: ArrayLike, noise_ratio: float, x: ArrayLike, z: ArrayLike, kernel: str | Kernel
) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[np.ndarray]]:
    """The data, the inverse of R + eta I, and that matrix's derivative by each parameter."""
    point, x, z = _arguments(length_scales, noise_ratio, x, z)
    name = name_or_function(kernel)
    choice("kernel", name, KERNELS)
    theta, identity = point[:-1], np.eye(len(x))
    squares = [np.subtract.outer(column, column) ** 2 for column in (x / theta).T]
    profile = _PROFILES[str(name).removesuffix("_product")]
    if str(name).endswith("_product"):
        factors, slopes = profile(np.sqrt(squares))
        correlation = factors.prod(0)
        slopes *= [np.delete(factors, i, axis=0).prod(0) for i in range(len(theta))]
    else:
        correlation, slope = profile(np.sqrt(np.sum(squares, axis=0)))
        slopes = np.array([slope] * len(theta))
    derivatives = slopes * squares / theta[:, None, None]
    inverse = np.linalg.inv(correlation + (point[-1] + JITTER) * identity)
    return x, z, inverse, [*derivatives, identity]


def _basis(name: str, basis: str | Basis, x: np.ndarray) -> np.ndarray:
    with jax.enable_x64(True):
        return np.asarray(resolve(name, basis, BASES)(x))
