"""The paper's two studies with the plain model beside them: the manual's table and plots."""

import argparse
from pathlib import Path

import pandas as pd

import jaxmfgp as mf
from jaxmfgp import study

PLAIN = {"plain": {"preset": None}}


def medians(table):
    """Pooled over the low sizes."""
    high_rows = table.sizes.str.split("/").str[-1].astype(int).rename("high rows")
    scores = table.groupby([high_rows, "model"], sort=False)[["error", "iae_ci", "iae_pi", "picp"]]
    return scores.median().to_string(float_format="{:.3g}".format)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problem", choices=study.PAPER_SIZES)
    parser.add_argument("folder", type=Path, help="resumed if it holds results")
    args = parser.parse_args()
    grid = getattr(mf.problems, args.problem), study.PAPER_SIZES[args.problem]
    paper = study.run(*grid, output=args.folder / args.problem)
    output = args.folder / f"{args.problem}_plain"
    table = pd.concat([paper, study.run(*grid, output=output, models=PLAIN)])
    study.box_plots(table, output)
    print(f"{len(table)} fits, {table.failure.notna().sum()} failed\n{medians(table)}")
    seconds = table.groupby(["sizes", "model"], sort=False).seconds.median().unstack(sort=False)
    print(f"Seconds:\n{seconds.to_string(float_format='{:.3g}'.format)}")


if __name__ == "__main__":
    main()
