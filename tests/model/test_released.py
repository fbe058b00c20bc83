"""What users stored with any release opens whole, and answers as it did."""

import json
import pickle
import sqlite3
import zipfile
from contextlib import closing
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import jaxmfgp as mf
from jaxmfgp import study
from tests import release, stored
from tests.support import cauchy, run_python

FIXTURES = Path(__file__).parents[1] / "fixtures"
ARCHIVES = sorted(FIXTURES.glob("release_*.zip"))
STORED = sorted(FIXTURES.glob("stored_*.zip"))
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


def saved_kinds():
    for path in ARCHIVES:
        with zipfile.ZipFile(path) as archive:
            members = {name: archive.read(name) for name in archive.namelist() if "/" in name}
        for kind in sorted({name.split("/")[0] for name in members}):
            files = {
                n.split("/")[1]: data for n, data in members.items() if n.startswith(f"{kind}/")
            }
            yield pytest.param(kind, files, id=f"{path.stem}-{kind}")


@pytest.mark.parametrize(("kind", "files"), [*saved_kinds()])
def test_each_kind_of_saved_model_gives_the_answers_that_it_gave(kind, files, tmp_path):
    expected, x = json.loads(files["answers.json"]), release.points(kind)
    (tmp_path / "model.npz").write_bytes(files["model.npz"])
    loaded = mf.load(tmp_path / "model.npz", kernel=cauchy)
    unpickled = pickle.loads(files["model.pickle"])
    for model in (loaded, pickle.loads(pickle.dumps(unpickled))):
        for name, values in release.model_answers(model, x).items():
            assert_allclose(values, expected["model"][name], rtol=1e-5, atol=1e-8, err_msg=name)
        assert sorted(str(model).splitlines()) == sorted(expected["summary"].splitlines())


@pytest.mark.parametrize("path", STORED, ids=lambda path: path.stem)
def test_pickled_regressors_predict_as_they_did_and_fit_the_same_model_again(path):
    x, z = stored.table()
    with zipfile.ZipFile(path) as archive:
        pairs = pickle.loads(archive.read("regressors.pickle"))
    for regressor, expected in pairs:
        assert_allclose(regressor.predict(x), expected, atol=1e-8)
        assert regressor.preset is None and regressor.kernel in (None, "gaussian")
        assert mf.metrics.q2(expected, clone(regressor).fit(x, z).predict(x)) > 0.98
    assert regressor.trend is mf.bases.linear and regressor.priors.noise_sd == 0.1


def test_a_pickle_opens_before_anything_is_imported():
    assert "Priors(" in run_python(f"""
        import pickle, warnings, zipfile
        warnings.simplefilter("ignore")
        with zipfile.ZipFile({str(STORED[1])!r}) as archive:
            print(pickle.loads(archive.read("regressors.pickle"))[1][0].priors)
    """)


def test_a_saved_campaign_opens_whole_and_goes_on(tmp_path):
    with zipfile.ZipFile(FIXTURES / "release_0.4.0.zip") as archive:
        archive.extract("campaign.sqlite", tmp_path)
        answers = json.loads(archive.read("campaign.json"))
    campaign = mf.Campaign.open(tmp_path)
    runs = campaign.runs
    assert release.campaign_answers(campaign) == answers
    assert {run.status for run in runs} == {"done", "failed", "cancelled", "pending"}
    campaign.tell(runs[-1], release.wing(runs[-1].x, runs[-1].level))
    assert campaign.ask().id == len(runs) and "search preset" in str(campaign.model)


@pytest.fixture
def folders(tmp_path):
    with zipfile.ZipFile(FIXTURES / "stored_0.4.0.zip") as archive:
        archive.extractall(tmp_path)
    return tmp_path


def test_a_campaign_that_named_no_preset_keeps_the_plain_model(folders, capsys):
    campaign = mf.Campaign(folders / "campaign", **stored.CAMPAIGN)
    assert len(campaign.runs) == 10 and "preset" not in str(campaign.model)
    assert campaign.ask().id == 10 and not capsys.readouterr().err
    with closing(sqlite3.connect(folders / "campaign" / "campaign.sqlite")) as database:
        assert database.execute("PRAGMA user_version").fetchone() == (2,)
    changed = mf.Campaign(folders / "campaign", preset="auto", **stored.CAMPAIGN)
    assert "preset was None, and is now 'auto'" in capsys.readouterr().err
    assert changed.runs == campaign.runs


def test_a_study_that_named_no_preset_resumes_with_the_plain_model(folders):
    before = pd.read_csv(folders / "study" / "results.csv")
    (folders / "study" / "batches" / "10-0-0.json").unlink()
    after = study.run(mf.problems.sine, output=folders / "study", **stored.STUDY)
    assert_allclose(after.log_likelihood, before.log_likelihood, rtol=1e-4)
