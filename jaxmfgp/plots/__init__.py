"""Plots. Each takes and returns Matplotlib axes; they need the `plot` extra."""

from jaxmfgp.plots._answers import pareto_front, propagation, sensitivity, suggestion
from jaxmfgp.plots._checks import coverage, em_history, leave_one_out, starts
from jaxmfgp.plots._fit import curves, fit_slice, function_samples, link, maps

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
