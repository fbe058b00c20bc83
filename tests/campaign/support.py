"""Solvers that other processes can import, and a campaign that never needs a fit."""

import os

import numpy as np

import jaxmfgp as mf

# A quadratic trend in eight inputs has so many coefficients that the first design takes the budget.
FIRST_DESIGN = 46
UNFITTED = {"bounds": [(0, 1)] * 8, "trend": "quadratic", "budget": FIRST_DESIGN}


def unfitted(path=None, **arguments):
    return mf.Campaign(path, **UNFITTED | arguments)


def fine(x):
    """Forrester's function, which is least at 0.7572, with -6.0207."""
    return (6 * x[0] - 2) ** 2 * np.sin(12 * x[0] - 4)


def coarse(x):
    return 0.5 * fine(x) + 10 * (x[0] - 0.5) - 5


def crash(x):
    os._exit(1)


def having(campaign, status):
    return [run for run in campaign.runs if run.status == status]
