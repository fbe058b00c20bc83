import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmfgp as mf
from jaxmfgp._cli.main import main
from tests.support import POINTS, plane_levels, run_python

NAMES = ["<b>span</b>", r"$\angle{$", "=lift"]


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, (x, z) in zip(("low.csv", "high.csv"), plane_levels(), strict=True):
        pd.DataFrame(np.c_[x, z], columns=NAMES).to_csv(name, index=False)
    points = {"mean": "=note", NAMES[1]: POINTS[:, 1], NAMES[0]: POINTS[:, 0]}
    pd.DataFrame(points).to_csv("points.csv", index=False, sep=";", decimal=",")

    def cli(command):
        try:
            status = main(command.split())
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    status, cli.fit_output, _ = cli("fit low.csv high.csv --preset none --output model.npz")
    assert status == 0
    return cli


def test_fit_and_predict_equal_the_library(cli, plane_model):
    for part in ("level 1: 14 rows from high.csv", "output: =lift", "rho", "Leave-one-out"):
        assert part in cli.fit_output
    status, out, _ = cli("predict model.npz points.csv --probability 0.9")
    table, p = pd.read_csv(io.StringIO(out)), plane_model.predict(POINTS)
    assert status == 0 and set(table["mean"]) == {"'=note"}
    expected = [p.mean, p.sd, *p.interval(0.9), *p.interval(0.9, noisy=True)]
    assert_allclose(table.iloc[:, 3:].T, expected, atol=1e-9)
    assert cli("predict model.npz points.csv -o out.xlsx")[0] == 0
    assert_allclose(pd.read_excel("out.xlsx")["model_mean"], p.mean, atol=1e-9)


def test_fit_passes_its_options_on(cli):
    command = (
        "fit low.csv high.csv -o m.npz --preset none --target 1 --inputs 3 2 --noise estimate 0.25"
    )
    assert cli(f"{command} --inference plugin --n-starts 3")[0] == 0
    model = mf.load("m.npz")
    assert (model.input_names, model.output_name) == ((NAMES[2], NAMES[1]), NAMES[0])
    assert model.params[1].noise_variance == 0.25 and len(model.reports[0].starts) == 3


def test_the_report_is_one_page_in_which_names_stay_text(cli):
    assert cli("report model.npz")[0] == 0
    page = Path("model.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;span" in page and "<b>" not in page and "The cheap data" in page
    assert page.count("src=") == page.count('src="data:image/png') == 11
    headings = re.findall("<h2>(.*?)</h2>", page)
    assert headings[:2] == ["Verdict", "What the output depends on"]
    assert headings[-1] == "The optimisation"


def test_suggest(cli, plane_model):
    status, out, _ = cli("suggest model.npz --costs 1 10 --bounds -0.5:1 0:0.5 -n 2")
    expected = mf.suggest(plane_model, bounds=[(-0.5, 1), (0, 0.5)], costs=(1, 10), n=2)
    assert status == 0
    assert_allclose(pd.read_csv(io.StringIO(out)).iloc[:, :3], np.c_[expected.x, expected.level])
    Path("runs.csv").write_text(out, encoding="utf-8")
    for role in ("pending", "failed"):
        status, out, _ = cli(f"suggest model.npz --costs 1 10 --bounds 0:1 0:1 --{role} runs.csv")
        pick = mf.suggest(plane_model, bounds=[(0, 1)] * 2, costs=(1, 10), **{role: expected})
        assert_allclose(pd.read_csv(io.StringIO(out)).iloc[0, :2], pick.x, atol=1e-4)


def test_suggest_keeps_the_candidates_own_columns(cli, plane_model):
    names = mf.load("model.npz").input_names
    table = pd.DataFrame(POINTS, columns=names).assign(name=[*"abcdefghi"], level="shelf")
    table.to_csv("stock.csv", index=False)
    command = "suggest model.npz --costs 1 10 --candidates stock.csv"
    assert cli(f"{command} -o first.csv")[0] == 0
    status, out, _ = cli(f"{command} --pending first.csv")
    picks = pd.concat([pd.read_csv("first.csv"), pd.read_csv(io.StringIO(out))])
    expected = mf.suggest(plane_model, candidates=POINTS, costs=(1, 10), n=2)
    assert status == 0 and [*picks.name] == [*table.name[expected.position]]
    assert [*picks.model_level] == [*expected.level]


def test_errors_are_one_line_and_lose_nothing(cli):
    before = Path("low.csv").read_bytes()
    for command, cause in [
        ("fit missing.csv -o m.npz", "missing.csv: No such file"),
        ("fit low.csv -o low.csv", "also an input"),
        ("fit low.csv -o new.csv", "looks like a table"),
        ("fit low.csv -o nowhere/m.npz", "folder that exists"),
        ("fit low.csv -o m.npz --target drag", "no column 'drag'"),
        ("fit low.csv -o m.npz --kernel rbf", "invalid choice"),
        ("fit low.csv", "--output"),
        ("predict low.csv points.csv", "not a jaxmfgp model"),
        ("predict model.npz model.npz", "not a readable .xlsx"),
        ("predict model.npz points.csv --level 5", "no level 5"),
        ("suggest model.npz", "--costs"),
        ("suggest model.npz --costs 1 2 --bounds 0:1", "NAME=LOW:HIGH"),
    ]:
        status, _, error = cli(command)
        assert status != 0 and cause in error and error.count("\n") == 1
    assert Path("low.csv").read_bytes() == before


def test_help_imports_nothing_heavy_and_a_missing_extra_is_named():
    output = run_python("""
        import contextlib, sys
        from jaxmfgp._cli.main import main
        with contextlib.suppress(SystemExit):
            main(["fit", "--help"])
        assert not {"jax", "numpy", "pandas"} & set(sys.modules)
        sys.modules["pandas"] = None
        with contextlib.redirect_stderr(sys.stdout):
            assert main(["fit", "a.csv", "-o", "m.npz"]) == 1
    """)
    assert "--target" in output and "'tables' extra" in output


def test_suggest_reads_its_own_table_even_without_names_or_rows(cli, plane_model):
    plane_model.save("bare.npz")
    command, box = "suggest bare.npz --costs 1 10 --bounds 0:1 0:1", [(0, 1), (0, 1)]
    assert cli(f"{command} -o first.csv")[0] == 0
    first = mf.suggest(plane_model, bounds=box, costs=(1, 10))
    second = mf.suggest(plane_model, bounds=box, costs=(1, 10), pending=first)
    pd.read_csv("first.csv")[:0].to_csv("none.csv", index=False)
    for flags, pick in {"first.csv": second, "none.csv --failed none.csv": first}.items():
        status, out, _ = cli(f"{command} --pending {flags}")
        assert status == 0
        assert_allclose(pd.read_csv(io.StringIO(out))[["x0", "x1"]], [pick.x], atol=1e-4)
