"""Store regressors, a study and a campaign that name no preset, for later releases to open.

`python -P tests/stored.py FILE` writes them to a zip file, with the release that is installed.
"""

import pickle
import sys
import tempfile
import warnings
import zipfile
from pathlib import Path

import numpy as np

import jaxmfgp as mf
from jaxmfgp import study
from jaxmfgp.sklearn import MultiFidelityRegressor

STUDY = {"sizes": [(20, 8)], "models": {"default": {}}, "replications": 11, "n_test": 50}
CAMPAIGN = {"bounds": [(0, 2)], "costs": (1, 5), "budget": 60, "goal": "surrogate", "n_draws": 4}


def table():
    (x_low, z_low), (x, z) = mf.problems.sine.sample((30, 12), seed=1)
    return np.c_[np.vstack([x_low, x]), np.repeat([0, 1], [30, 12])], np.r_[z_low, z]


def regressors():
    """Each with its predictions. The second holds each kind of object that an argument may be."""
    x, z = table()
    by_name = mf.__version__ >= "0.3"
    priors = mf.Priors(noise_sd=0.1, length_scale={"x0": 0.5} if by_name else 0.5)
    for options in ({}, {"priors": priors, "trend": mf.bases.linear}):
        regressor = MultiFidelityRegressor(level_column=1, n_draws=4, **options).fit(x, z)
        yield regressor, regressor.predict(x)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with zipfile.ZipFile(sys.argv[1], "x", zipfile.ZIP_LZMA) as archive:
        archive.writestr("regressors.pickle", pickle.dumps([*regressors()]))
        with tempfile.TemporaryDirectory() as folder:
            if hasattr(mf, "Campaign"):
                study.run(mf.problems.sine, output=Path(folder, "study"), **STUDY)
                campaign = mf.Campaign(Path(folder, "campaign"), **CAMPAIGN)
                for _ in range(10):
                    run = campaign.ask()
                    campaign.tell(run, np.sin(3 * run.x[0]) + 0.1 * run.level)
            for path in filter(Path.is_file, Path(folder).rglob("*")):
                archive.write(path, path.relative_to(folder))
