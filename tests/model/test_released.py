"""Programs written against a release keep working, and what they pickled still opens."""

import json
import lzma
import pickle
import zipfile
from operator import attrgetter
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import jaxmfgp as mf
from tests import release
from tests.interface import interface
from tests.support import cauchy, run_python

FIXTURES = Path(__file__).parents[1] / "fixtures"
RELEASES = sorted(FIXTURES.glob("interface_*.json"))
ARCHIVES = sorted(FIXTURES.glob("release_*.zip"))
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


@pytest.fixture(params=RELEASES, ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text())


@pytest.fixture(scope="module")
def today():
    return interface()


@pytest.fixture
def pickled():
    return pickle.loads((FIXTURES / "version1.pickle").read_bytes())


def test_names_stay_and_tuples_gain_no_field(released, today):
    assert not set(released["names"]) - set(today["names"])
    assert {name: today["tuples"][name] for name in released["tuples"]} == released["tuples"]


def test_signatures_only_gain_optional_keywords(released, today):
    for name, before in released["signatures"].items():
        now = today["signatures"][name]
        assert [parameter for parameter in now if parameter in before] == before, name
        added = [parameter for parameter in now if parameter not in before]
        assert all(kind == "KEYWORD_ONLY" and value != "required" for _, kind, value in added), name


def test_commands_only_gain_optional_flags_and_choices(released, today):
    for flag, (*form, choices) in released["flags"].items():
        *form_now, choices_now = today["flags"][flag]
        assert form_now == form and set(choices) <= set(choices_now), flag
    commands = {flag.split()[0] for flag in released["flags"]}
    for flag, (_, is_required, *_) in today["flags"].items():
        assert flag in released["flags"] or not is_required or flag.split()[0] not in commands


def test_pickled_models_predict_what_they_did(pickled):
    x, expected = pickled["x"], pickled["Prediction"]
    p = pickled["Model"].predict(x)
    assert_allclose([p.mean, p.variance], [expected.mean, expected.variance], atol=1e-8)
    assert_allclose(p.interval(noisy=True), expected.interval(noisy=True), atol=1e-6)
    assert pickled["Model"].reports[1] == pickled["Report"]
    with jax.enable_x64(True):
        posterior, (mean, covariance) = pickled["Posterior"], pickled["Moments"]
        assert_allclose(posterior.mean(x), mean, atol=1e-8)
        assert_allclose(posterior.covariance(x, x), covariance, atol=1e-8)


def test_a_pickled_regressor_predicts_and_fits_again(pickled):
    regressor, (table, z, expected) = pickled["regressor"], pickled["regressor's rows"]
    assert_allclose(regressor.predict(table), expected, atol=1e-8)
    assert mf.metrics.q2(expected, clone(regressor).fit(table, z).predict(table)) > 0.98


def test_pickled_records_and_functions_are_todays(pickled):
    for name in set(pickled) & set(mf.__all__):
        assert pickled[name] is getattr(mf, name) or type(pickled[name]) is getattr(mf, name)
    assert pickled["Priors"] == mf.Priors(noise_sd=0.1) == pickled["Level"].priors
    assert np.isfinite(mf.fit([pickled["Level"]], inference="plugin").log_likelihood)
    assert "Q2" in str(pickled["LeaveOneOut"]) and "cheap data" in str(pickled["Comparison"])


def test_pickled_results_of_the_preset_still_answer():
    saved = pickle.loads(lzma.decompress((FIXTURES / "version2.pickle.xz").read_bytes()))
    x, p = saved["x"], saved["Prediction"]
    found = {
        "samples": saved["FunctionSamples"](x),
        "quantile": p.quantile(0.1),
        "loo": saved["LeaveOneOut"].interval(0.5),
        "field": saved["field"].interval(),
    }
    for name, values in saved["values"].items():
        assert_allclose(found[name], values, rtol=1e-5)
    assert {name: str(saved[name]) for name in saved["printed"]} == saved["printed"]
    assert saved["Structure"] == saved["Model"].structure[0] and saved["Level"].warp
    with jax.enable_x64(True):
        assert_allclose(saved["Posterior"].mean(x), p.mean, rtol=1e-5)


def test_a_pickle_opens_before_anything_is_imported():
    assert "Priors(" in run_python(f"""
        import pickle, pathlib
        print(pickle.loads(pathlib.Path({str(FIXTURES / "priors.pickle")!r}).read_bytes()))
    """)


def assert_answers(found, expected):
    for name, values in expected.items():
        assert_allclose(found[name], values, rtol=1e-5, atol=1e-8, err_msg=name)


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
    expected, (x, codes) = json.loads(files["answers.json"]), release.points(kind)
    (tmp_path / "model.npz").write_bytes(files["model.npz"])
    loaded = mf.load(tmp_path / "model.npz", kernel=cauchy)
    unpickled = pickle.loads(files["model.pickle"])
    for model in (loaded, pickle.loads(pickle.dumps(unpickled))):
        assert_answers(release.model_answers(model, x), expected["model"])
        assert sorted(str(model).splitlines()) == sorted(expected["summary"].splitlines())
    if "results" in expected:
        results = pickle.loads(files["results.pickle"])
        results = pickle.loads(pickle.dumps(results))
        assert_answers(release.result_answers(results, x, codes), expected["results"])


@pytest.mark.parametrize("path", ARCHIVES, ids=lambda path: path.stem)
def test_pickles_of_every_other_public_name_open(path):
    with zipfile.ZipFile(path) as archive:
        saved = pickle.loads(archive.read("others.pickle"))
    assert all(thing is getattr(mf, name) for name, thing in saved["names"].items())
    assert all(isinstance(thing, getattr(mf, name)) for name, thing in saved["others"].items())
    assert_answers(
        release.result_answers(saved["others"], saved["x"], saved["x"]), saved["answers"]
    )


@pytest.mark.parametrize("path", ARCHIVES[2:], ids=lambda path: path.stem)  # 0.4.0 has the first
def test_a_saved_campaign_opens_whole_and_goes_on(path, tmp_path):
    with zipfile.ZipFile(path) as archive:
        archive.extract("campaign.sqlite", tmp_path)
        answers, runs, best, printed = pickle.loads(archive.read("campaign.pickle"))
    campaign = mf.Campaign.open(tmp_path)
    assert release.campaign_answers(campaign) == answers and repr(runs) == repr(campaign.runs)
    assert {run.status for run in runs} == {"done", "failed", "cancelled", "pending"}
    assert isinstance(best, mf.Best) and str(best) == printed
    campaign.tell(runs[-1], release.wing(runs[-1].x, runs[-1].level))
    assert campaign.ask().id == len(runs)
    assert campaign.model.predict([best.x]).mean[0, 0] == pytest.approx(best.mean, abs=0.5)


def test_further_pickles_of_release_0_3_answer_as_they_did():
    """Results of kinds that its archive lacks, and the functions of the extras."""
    saved = pickle.loads(lzma.decompress((FIXTURES / "further_0.3.0.pickle.xz").read_bytes()))
    for results, answers in saved["results"].values():
        assert_answers(release.result_answers(results, *release.points("plain")), answers)
    assert all(thing is attrgetter(name)(mf) for name, thing in saved["names"].items())
    assert isinstance(saved["structure"][0], mf.Structure)
    with pytest.raises(ValueError, match="come from a fit with"):
        mf.Model.from_params(release.kinds()["auto"][0], saved["params"])
