"""Plots of a fit and of its answers. They need the `plot` extra.

Each takes and returns Matplotlib axes, so `ax.figure.savefig(path)` saves it. Each raises a
`ValueError` if the model has no such input, output or level.
"""

from jaxmfgp.plots._answers import pareto_front, propagation, sensitivity, suggestion
from jaxmfgp.plots._fit import (
    coverage,
    curves,
    em_history,
    fit_slice,
    function_samples,
    leave_one_out,
    link,
    maps,
    starts,
)

__all__ = [
    "coverage",
    "curves",
    "em_history",
    "fit_slice",
    "function_samples",
    "leave_one_out",
    "link",
    "maps",
    "pareto_front",
    "propagation",
    "sensitivity",
    "starts",
    "suggestion",
]
