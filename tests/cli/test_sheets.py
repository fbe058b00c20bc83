"""Each row of a sheet is one run, however often it is read, corrected or renamed."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxmfgp as mf
from jaxmfgp._cli.main import main
from jaxmfgp._tables.table import Dialect, read_table

LAB = """
budget = 100
goal = { gain = "maximize" }
constraints = { purity = [0.9, inf] }
[bounds]
heat = [1549, 1551]
salt = ["KCl", "Na Cl"]
[[levels]]
cost = 5
"""


@pytest.fixture
def tell(campaign):
    def tell(rows, *flags, name="sheet.csv", status=0):
        Path(name).write_text("\n".join(["heat,salt,gain,purity,cost", *rows]))
        return campaign(LAB, "tell", name, *flags, status=status)

    return tell


def results():
    runs = mf.Campaign.open("wing").runs
    return [(run.x[0], *np.nan_to_num(run.value)) for run in runs if run.status == "done"]


def test_a_row_without_an_id_is_completed_and_corrected(tell):
    tell(["1550,KCl,400,,5"])
    tell(["1549,KCl,35,1,5", "1550,KCl,400,1,5"])
    corrected = ["1549,KCl,35,1,5", "1550,KCl,40,1,5", "1551,KCl,9,1,5"]
    assert "line 3: Run 0" in tell(corrected, status=1) and len(results()) == 2
    assert "Spent 15 of 100, best gain 40" in tell(corrected, "--replace")
    corrected[2] = "1550.5,KCl,9,1,5"
    assert "If its point was really heat = 1550.5" in tell(corrected, status=1)
    assert "Spent 15 of 100" in tell(corrected, "--replace")
    tell(corrected[::-1], name="copy.csv")
    assert results() == [(1550, 40, 1), (1549, 35, 1), (1550.5, 9, 1)]


def test_replicates_count_on_one_sheet_and_on_several(tell):
    row = "1550,KCl,71,1,"
    for _ in range(2):
        tell([row, row])
        tell([row], name="tuesday.csv")
        tell(["1550,KCl,73,1,"], name="friday.csv")
    assert [gain for _, gain, _ in results()] == [71, 71, 71, 73]


@pytest.mark.parametrize(
    "word", ["PENDING", "running", "to do", "TBD", "?", "-", "#N/A", "not yet"]
)
def test_a_result_that_is_yet_to_come_is_no_failure(word, tell):
    rows = ["1549,KCl,35,1,5", f"1550,KCl,{word},{word},5", "1551,KCl,boiled over,,5"]
    for _ in range(2):
        assert "Spent 10 of 100, best gain 35, 0 running, 1 failed" in tell(rows)
    assert mf.Campaign.open("wing").runs[1].message == "boiled over"


def test_rows_find_their_runs_without_the_id_but_not_at_another_point(campaign):
    campaign(LAB, "ask", "-n", "3", "-o", "sheet.csv")
    sheet = pd.read_csv("sheet.csv").round(3).assign(gain=[1, 2, 3], purity=1)
    sheet.assign(heat=sheet.heat + 0.01).to_csv("sheet.csv", index=False)
    assert "Run 0 has heat" in campaign(LAB, "tell", "sheet.csv", status=1)
    sheet.rename(columns={"id": "run"})[::-1].to_csv("sheet.csv", index=False)
    for _ in range(2):
        assert "Spent 15 of 100" in campaign(LAB, "tell", "sheet.csv")
    assert [run.value[0] for run in mf.Campaign.open("wing").runs] == [1, 2, 3]


def test_the_status_follows_the_file(campaign, tell):
    tell(["1549,KCl,35,0.91,", "1550,KCl,20,0.99,"])
    assert "best gain 20" in campaign(LAB.replace("0.9", "0.95"), "status")
    assert "best gain 35" in campaign(LAB, "status")


def test_runs_are_queued_and_inputs_held(campaign):
    flags = "--queue", "heat=1550", "salt=KCl", "--hold", "salt=Na Cl", "-n", "2"
    assert "do not allow" in campaign(LAB, "ask", *flags[:4], "heat=9", status=1)
    assert not mf.Campaign.open("wing").runs
    for _ in range(2):
        campaign(LAB, "ask", *flags)
    runs = mf.Campaign.open("wing").runs
    assert [run.x[1] for run in runs] == ["KCl", *["Na Cl"] * 4] and runs[0].x[0] == 1550


@pytest.mark.parametrize("name", ["runs.csv", "runs.xlsx"])
def test_the_table_of_runs_is_read_back_by_tell_and_fit(name, campaign):
    text, rng = LAB.replace("cost = 5", "cost = 1\n[[levels]]\ncost = 5"), np.random.default_rng(0)
    campaign(text, "ask", "-n", "4")
    own = mf.Campaign.open("wing")
    own.fail(0, '=exit status 1, in "a"; 3 of 4')
    own.cancel(1)
    own.tell(2, {"gain": 1 / 3, "purity": 0.5}, standard_error={"gain": 0.1})
    x = np.c_[1549 + 2 * rng.random(20), np.resize(np.array(["KCl", "Na Cl"], object), 20)]
    z = pd.DataFrame({"gain": np.sin(x[:, 0].astype(float)), "purity": rng.random(20)})
    own.add(x, z, level=np.repeat([0, 1], [14, 6]))
    before = own.table()
    campaign(text, "table", "-o", name)
    campaign(text, "tell", name)
    assert own.table().equals(before)
    for _ in range(2):
        campaign(f'path = "other"\n{text}', "tell", name)
    made = before[before.status.isin(["done", "failed"])].reset_index(drop=True)
    same = [column for column in made if column not in ("id", "origin")]
    pd.testing.assert_frame_equal(mf.Campaign.open("other").table()[same], made[same])
    assert main(["fit", name, "--preset", "none", "--inference", "plugin", "-o", "m.npz"]) == 0
    model, done = mf.load("m.npz"), before[before.status == "done"]
    assert (model.input_names, model.output_names) == (("heat", "salt"), ("gain", "purity"))
    for level, rows in done.groupby("level"):
        np.testing.assert_allclose(model.levels[level].z, rows[["gain", "purity"]])


CELLS = st.sampled_from(["", "", "2.5", "-1", "boiled over", "pending", "cancelled"])


@settings(max_examples=200)
@given(st.lists(st.tuples(st.booleans(), CELLS, CELLS, st.booleans()), min_size=1, max_size=6))
def test_a_sheet_is_found_however_many_cells_are_empty(rows):
    lines, wanted = ["Monday's runs", "id,heat,salt,gain,purity,cost"], []
    for k, (has_id, gain, purity, follows_gap) in enumerate(rows):
        wanted.append([str(k) if has_id else "", f"{k}.5", "Na Cl", gain, purity, ""])
        lines += [",,,,,", ",".join(wanted[-1])][not follows_gap :]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "sheet.csv").write_text("\n".join(lines))
        assert read_table(f"{folder}/sheet.csv", Dialect(), ["heat", "salt"]).texts() == wanted
