"""Save and pickle each kind of model and a campaign, with their answers, for later releases.

`python -m tests.release NAME` writes `tests/fixtures/release_NAME.zip`. Run it once for each
release, and never again for that name: `test_released.py` then holds later code to those answers.
"""

import io
import json
import pickle
import sys
import tempfile
import warnings
import zipfile
from dataclasses import asdict
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import jaxmfgp as mf
from jaxmfgp._solvers import choice
from tests.support import PLAIN, cauchy, plane_high, plane_low

FIXTURES = Path(__file__).parent / "fixtures"


def kinds():
    """Each kind's levels and options. All are small, so that they share compiled programs."""
    rng = np.random.default_rng(0)
    x_low, x = rng.random((30, 2)), rng.random((12, 2))
    low, high = plane_low(x_low) + rng.normal(0, 0.05, 30), plane_high(x) + rng.normal(0, 0.05, 12)
    levels = [(x_low, low), (x, high)]
    rough = low + rng.normal(0, 0.2, 30)
    replicated = np.vstack([x_low, x_low[:6]]), np.exp(np.r_[rough, rough[:6] + 0.02])
    replicated[1][20] = 1e4
    table = pd.DataFrame({"a": x[:, 0], "kind": np.resize(["ash", "oak", "elm"], 12)})
    table["z"] = np.sin(4 * table["a"]) + (table["kind"] == "elm") + rng.normal(0, 0.05, 12)
    curves = [(at, np.sin(z[:, None] + np.linspace(0, 3, 20))) for at, z in levels]
    pairs = [(at, pd.DataFrame({"lift": z, "drag": z**2})) for at, z in levels]
    slopes = np.array([plane_high(x + h) - plane_high(x) for h in 1e-6 * np.eye(2)]).T / 1e-6
    slopes[3, 1] = np.nan
    mirrored = 1 - x_low, plane_high(1 - x_low) + rng.normal(0, 0.05, 30)
    gappy = [pairs[0], (x, pairs[1][1].mask(np.eye(12, 2, dtype=bool)))]
    return {
        "plain": (levels, {}),
        "paper": (levels, {"preset": "paper", "method": "coupled", "n_starts": 3}),
        "custom": ([mf.Level(x, high, noise=0.01 * (1 + x[:, 0]), kernel=cauchy)], {}),
        "robust": ([mf.Level(x_low, low + 9 * (np.arange(30) == 4), robust=True), (x, high)], {}),
        "options": (
            [mf.Level(*replicated, robust=True), (x_low[:12], np.exp(rough[:12] + x_low[:12, 1]))],
            {"output_transform": "log", "link": "nonlinear", "kernel": "matern52_product"}
            | dict.fromkeys(("warp", "roughness", "varying_noise"), True),
        ),
        "auto": ([(x_low, np.exp(2 * low)), (x, np.exp(2 * high))], {"preset": "auto"}),
        "categories": ([pd.DataFrame({"a": x_low[:, 0], "z": np.sin(4 * x_low[:, 0])}), table], {}),
        "inducing": (levels, {"n_inducing": 16}),
        "separate": (pairs, {}),
        "field": (curves, {"n_components": 2}),
        "gradients": ([levels[0], mf.Level(x, high, gradients=slopes)], {}),
        "unordered": ([(x_low, rough), *levels], {"ordered": False}),
        "neighbours": ([levels[0], mirrored], {"n_neighbors": 8}),
        "missing": (gappy, {"allow_missing": True}),
        "search": (levels, {"preset": "search", "output_transform": "log_above"}),
        "decades": ([(1e-6**at, z) for at, z in levels], {"preset": "auto"}),
    }


def points(kind):
    x = np.random.default_rng(1).random((3, 2))
    x[0] = np.random.default_rng(0).random((30, 2))[15]  # a row of level 0, where roughness shows
    if kind == "categories":
        return pd.DataFrame({"a": x[:, 0], "kind": ["ash", "elm", "oak"]})
    return x


def model_answers(model, x):
    p, check = model.predict(x), model.leave_one_out(keep_cheap_rows=True)
    return {
        "moments": [p.mean, p.variance, p.variance + p.noise_variance],
        "intervals": [*p.interval(), *p.interval(noisy=True)],
        "leave-one-out": [check.mean, check.variance],
        "log-likelihood": model.log_likelihood,
    }


def wing(x, level):
    """The solver of the saved campaign. Its top level's drag is least at 0.01 and 0.3."""
    drag = np.log10(x[0] / 0.01) ** 2 + (x[1] - 0.3) ** 2 + (1 - level) * 0.2 * x[1]
    return {"drag": drag, "lift": 1 - x[1]}


def campaign_in(folder):
    """With runs that were added, and that are done, corrected, failed, cancelled or pending."""
    question = {"goal": {"drag": "minimize"}, "constraints": {"lift": (0.2, None)}, "log": "size"}
    bounds = {"size": (1e-4, 1), "angle": (0, 1)}
    campaign = mf.Campaign(folder, bounds=bounds, costs=(1, 5), budget=90, n_draws=4, **question)
    campaign.add([0.5, 0.5], wing([0.5, 0.5], 0), level=0)
    for _ in range(16):
        run = campaign.ask()
        campaign.tell(run, wing(run.x, run.level), cost=run.cost * 1.1)
    campaign.tell(run, wing(run.x, run.level) | {"lift": np.nan}, replace=True)
    campaign.fail(campaign.ask(), "the mesh folded")
    campaign.cancel(campaign.ask())
    campaign.ask()
    return campaign


def campaign_answers(campaign):
    later = ("standard_errors", "is_allowed")  # fields that the first release of campaigns lacked
    fields = ({k: own for k, own in asdict(run).items() if k not in later} for run in campaign.runs)
    runs = [*map(repr, fields)]  # as text, since NaN != NaN
    return {"runs": runs, "spent": campaign.spent, "budget": campaign.budget}


@mock.patch.object(choice, "EXACT_ROWS_ABOVE_NEIGHBOURS", 25)  # so that a small top level has them
def fitted_models():
    return {
        kind: mf.fit(levels, n_draws=4, **PLAIN | own) for kind, (levels, own) in kinds().items()
    }


def saved(kind, model):
    """The files of one kind, by name."""
    x = points(kind)
    with tempfile.TemporaryDirectory() as folder:
        model.save(path := Path(folder) / "model.npz")
        files = {"model.npz": path.read_bytes(), "model.pickle": pickle.dumps(model)}
    answers = {"model": model_answers(model, x), "summary": str(model)}
    return files | {"answers.json": json.dumps(answers, default=lambda array: array.tolist())}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    content = io.BytesIO()
    with (
        zipfile.ZipFile(content, "w", zipfile.ZIP_LZMA) as archive,
        tempfile.TemporaryDirectory() as folder,
    ):
        campaign = campaign_in(folder)
        for kind, model in (fitted_models() | {"logarithmic": campaign.model}).items():
            for name, data in saved(kind, model).items():
                archive.writestr(f"{kind}/{name}", data)
        archive.write(Path(folder, "campaign.sqlite"), "campaign.sqlite")
        archive.writestr("campaign.json", json.dumps(campaign_answers(campaign)))
    with (FIXTURES / f"release_{sys.argv[1]}.zip").open("xb") as file:
        file.write(content.getvalue())
