"""Replicated comparisons of models, as in the paper's section 5. They need the `cli` extra."""

from jaxmfgp.study._runner import PAPER_MODELS, PAPER_SIZES, box_plots, run

__all__ = ["PAPER_MODELS", "PAPER_SIZES", "box_plots", "run"]
