"""No command destroys a file, or models the wrong column or level."""

import os
import pickle
import stat
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxmfgp as mf
from jaxmfgp._cli.main import main
from jaxmfgp._runtime.machine import replacing
from tests.support import plane_levels

LOW, HIGH = (pd.DataFrame(x, columns=["a", "b"]).assign(z=z) for x, z in plane_levels())
QUICK = ["--preset", "none", "--inference", "plugin"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, plane_model):
    monkeypatch.chdir(tmp_path)
    plane_model.save("model.npz")
    HIGH.to_csv("table.csv", index=False)
    np.savetxt("points.txt", HIGH[["a", "b"]])
    Path("c.toml").write_text("budget = 9\n[bounds]\nx = [0, 1]\n[[levels]]\ncost = 1")


@pytest.mark.parametrize(
    "command",
    [
        "predict model.npz points.txt -o out.csv",
        "sample model.npz points.txt -o out.xlsx",
        "design --sizes 4 --bounds a=0:1 --seed 0 out.csv",
        f"fit table.csv {' '.join(QUICK)} -o out.npz",
        "campaign ask c.toml -o out.csv",
        "campaign table c.toml -o out.csv",
        "campaign report c.toml -o out.html",
    ],
)
def test_a_command_replaces_only_its_own_unedited_file(command, capsys):
    words, file = command.split(), Path(command.split()[-1])
    file.write_text("results")
    assert main(words) == 1 and "did not write it" in capsys.readouterr().err
    assert main([*words, "--force"]) == 0 == main(words)
    file.write_bytes(edited := file.read_bytes() + b"1.5")
    assert main(words) == 1 and "has been edited" in capsys.readouterr().err
    assert file.read_bytes() == edited


@pytest.mark.parametrize(
    "command",
    [
        "report model.npz -o out.png",
        "suggest model.npz --costs 1 10 -o out.png",
        "sensitivity model.npz -o out.png",
        "propagate model.npz -o out.png",
        "front model.npz --objectives z=minimize --plot out.png",
        "study sine -o .",
    ],
)
def test_no_command_replaces_anothers_file(command, capsys):
    for name in ("out.png", "results.csv"):
        assert main(["predict", "model.npz", "points.txt", "-o", name]) == 0
    assert main(command.split()) == 1 and "did not write it" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"1.csv": LOW[["a", "z", "b"]], "2.csv": HIGH}, "either may be the output"),
        ({"1.csv": HIGH, "2.csv": LOW}, "cheapest level first"),
        ({"HF_runs.csv": HIGH, "LF_runs.csv": HIGH}, "cheapest level must come first"),
        ({"1.csv": LOW.reset_index(names="k")}, "'k' only counts the rows"),
        ({"1.csv": LOW, "2.csv": HIGH.reset_index(names="Run no.")[::-2]}, "only counts the rows"),
    ],
)
def test_a_wrong_column_or_order_is_refused(tables, message, capsys):
    for name, table in tables.items():
        table.to_csv(name, index=False)
    assert main(["fit", *tables, "-o", "m.npz"]) == 1 and message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("levels", "message"),
    [
        ([LOW[["a", "z", "b"]], HIGH], "either may be the output"),
        ([HIGH, LOW], "cheapest level first"),
        ([LOW.reset_index()], "'index' only counts the rows"),
    ],
)
def test_the_library_refuses_the_same(levels, message):
    with pytest.raises(ValueError, match=message):
        mf.fit(levels)


def test_a_column_that_counts_the_candidates_is_refused(campaign):
    HIGH.reset_index(names="id").to_csv("pool.csv", index=False)
    text = 'budget = 9\ncandidates = "pool.csv"\n[[levels]]\ncost = 1'
    assert "name_column" in campaign(text, "ask", status=1)


@pytest.mark.skipif(os.name != "posix", reason="needs modes")
def test_a_temporary_copy_is_as_private_as_its_file():
    Path("table.csv").chmod(0o600)
    with replacing("table.csv") as file:
        assert stat.S_IMODE(os.fstat(file.fileno()).st_mode) == 0o600


def test_a_pickled_prediction_has_its_intervals_and_no_training_data():
    model = mf.fit([LOW, HIGH])
    prediction = model.predict(np.full((3, 2), 0.4))
    content = pickle.dumps(prediction)
    assert not any(value.tobytes() in content for own in (LOW, HIGH) for value in own.values.flat)
    np.testing.assert_array_equal(pickle.loads(content).interval(0.9), prediction.interval(0.9))


@pytest.mark.parametrize(
    "command",
    [
        "suggest model.npz --costs 1 10 -n",
        "sensitivity model.npz -n",
        "propagate model.npz -n",
        "design out.csv --bounds a=0:1 --sizes",
        "study sine -o out --replications",
    ],
)
def test_an_absurd_size_is_refused_and_changes_nothing(command, capsys):
    before = sorted(os.listdir())
    assert main([*command.split(), "1000000000"]) == 1 and "at most" in capsys.readouterr().err
    assert sorted(os.listdir()) == before
