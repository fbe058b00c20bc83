"""No row is lost or invented, no column takes another's name, and what is written reads back."""

import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

from jaxmfgp._tables.columns import cells_of
from jaxmfgp._tables.table import Dialect, read_table
from jaxmfgp._tables.writing import write_table

VALUES = np.random.default_rng(0).uniform([1, 30, 5], [2, 40, 6], (8, 3)).round(4)
NAMES = ["gap", "flow", "drop"]


def rows(values=VALUES, delimiter=" "):
    return "".join(delimiter.join(f"{value:.4f}" for value in row) + "\n" for row in values)


def header(names=NAMES, delimiter=" "):
    return delimiter.join(names) + "\n"


READABLE = {
    "a restart after one row": header() + rows(VALUES[:1]) + "\n" + header() + rows(VALUES[1:]),
    "a restart before the last": header() + rows(VALUES[:-1]) + header() + rows(VALUES[-1:]),
    "Summit's types": header(NAMES, ",") + "TYPE,DATA,DATA\n" + rows(delimiter=","),
    "NumPy's types": header(NAMES, ",") + "float64,float32,float64\n" + rows(delimiter=","),
    "R's index, and closing commas": header([*NAMES, ""], ",")
    + "".join(f"{i},{row},\n" for i, row in enumerate(rows(delimiter=",").split(), 1)),
    "GSLIB": "Cores\n3\n" + header(NAMES, "\n") + rows(),
    "GSLIB with a grid's size": "Cores of 2020\n3 8 1 1\n" + header(NAMES, "\n") + rows(),
}


@pytest.mark.parametrize("name", READABLE)
def test_every_row_is_read_under_its_name(name, read):
    frame = read(READABLE[name], table="all")
    assert (list(frame), frame.to_numpy().tolist()) == (NAMES, VALUES.tolist())


@pytest.mark.parametrize("mark", ["", "# "])
@pytest.mark.parametrize("names", [["flow", "gap", "drop"], ["gap", "flow", "heat"]])
@pytest.mark.parametrize("first", [1, 4, 7])
def test_a_header_that_changes_starts_another_table(mark, names, first, read):
    text = mark + header() + rows(VALUES[:first]) + mark + header(names) + rows(VALUES[first:])
    with pytest.raises(ValueError, match="2 tables"):
        read(text)


@pytest.mark.parametrize(
    ("between", "last", "message"),
    [
        ("\nSums over all runs:\n", VALUES.sum(0), "2 tables"),
        ("", VALUES.sum(0), "line 10 holds the totals"),
        ("\n", VALUES.mean(0), "line 11 holds the means"),
    ],
)
def test_a_summary_is_no_row(between, last, message, read):
    with pytest.raises(ValueError, match=message):
        read(header() + rows() + between + rows([last]))


def test_a_centre_point_at_the_end_is_a_row(read):
    assert len(read(header() + rows() + rows([VALUES.mean(0)]))) == 9


@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
def test_a_first_row_that_counts_is_not_dropped_as_a_header(delimiter, read):
    t = np.arange(1, 12) / 4
    text = header(["0", "1", "2"], delimiter) + rows(np.c_[t, np.cos(t), 2 - t / 3], delimiter)
    with pytest.raises(ValueError, match=r"line 1: .* may be a header or a row"):
        read(text)


@pytest.mark.parametrize(
    "heading",
    ["alpha   Top Xtr  Bot Xtr\n", "alpha  Mean Cp  Peak Cf\n-----  -------  -------\n"],
)
def test_names_with_spaces_never_shift_the_columns(heading, read):
    with pytest.raises(ValueError, match=r"line 1: some names .* have spaces"):
        read(heading + rows(np.c_[VALUES, VALUES[:, :2]]))


def test_tables_side_by_side_must_be_told_apart(read):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.active.append([*NAMES, None, "bore", "power"])
    for row in VALUES.tolist():
        book.active.append([*row, None, *row[:2]])
    book.save(file)
    with pytest.raises(ValueError, match="side by side"):
        read(file.getvalue())
    chosen = read(file.getvalue(), inputs=NAMES[:2], target="drop")
    assert chosen.to_numpy().tolist() == VALUES.tolist()


@pytest.mark.parametrize("label", ["Gaë Bîrî-Leçsälö", "镰杆眶姬", "Moro 👩‍🎨 ✅"])
def test_utf_8_is_never_taken_for_a_code_page(label, read):
    frame = read("span,größe,wood,lift\n" + f"0.5,1000,{label},-2.25\n1.5,2000,ash,3.5\n" * 3)
    assert (frame.columns[1], frame.wood[0]) == ("größe", label)


AWKWARD = ["-OH", "=a", "+", "@x", "'", "''=b", "#", "% w", "!", "//", "1", "2.5", "a,b", "a;b"]
AWKWARD += ['"', "[m]", "(a)", "é", "x y", "a:", "|", "Unnamed: 0", "m", "--", "$", "oak"]
TEXTS = st.lists(st.sampled_from(AWKWARD), min_size=1, max_size=2).map("".join)


@settings(max_examples=200, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    names=st.lists(TEXTS, min_size=3, max_size=3, unique=True),
    labels=st.lists(TEXTS.filter(lambda text: not text[-1].isdigit()), min_size=1, max_size=4),
    column=st.integers(0, 2),
    suffix=st.sampled_from([".csv", ".xlsx"]),
)
@example(names=["a", "b", "c"], labels=["##"], column=0, suffix=".csv")
@example(names=["+", "@x", "'"], labels=["éé"], column=0, suffix=".csv")
def test_what_is_written_reads_back(names, labels, column, suffix, tmp_path):
    frame, path = pd.DataFrame(VALUES[: len(labels)], columns=names), str(tmp_path / f"a{suffix}")
    frame[names[column]] = labels
    write_table(frame, path)
    table, found = cells_of(read_table(path, Dialect()), [0, 1, 2], [column])
    assert (table.names, found.to_numpy().tolist()) == (names, frame.to_numpy().tolist())
