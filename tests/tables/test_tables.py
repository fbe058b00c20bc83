import datetime
import io
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import HealthCheck, assume, example, given, settings
from hypothesis import strategies as st
from openpyxl.worksheet.formula import ArrayFormula

from jaxmfgp._tables import table
from jaxmfgp._tables.columns import levels_from
from jaxmfgp._tables.table import Dialect, read_table
from jaxmfgp._tables.writing import write_table
from tests.support import EDITS, mutated

CLEAN = "größe,t,y\n0.5,1000,-2.25\n1.5,2000,3.5\n2.5,1500,0.125\n"
BODY = CLEAN.partition("\n")[2]
VALUES = [[0.5, 1000, -2.25], [1.5, 2000, 3.5], [2.5, 1500, 0.125]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


NAMED = {
    "clean": CLEAN,
    "semicolons and decimal commas": GERMAN,
    "tabs": CLEAN.replace(",", "\t"),
    "aligned": "  " + CLEAN.replace(",", "    "),
    "aligned with decimal commas": GERMAN.replace(";", "  "),
    "quoted decimal commas": "\n".join('"' + r.replace(";", '","') + '"' for r in GERMAN.split()),
    "Excel's hint": "sep=;\n" + GERMAN,
    "old Mac lines": CLEAN.replace("\n", "\r"),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "title": "Results of run 12\n\n" + CLEAN,
    "padded title": "Results;;\n;;\n" + GERMAN + ";;\n",
    "comments": '# a "run, at 3, or 4\n' + CLEAN.replace("1.5,", "\n% note\n1.5,"),
    "savetxt": "# " + CLEAN.replace(",", " "),
    "units": "größe,t,y\n[m],[s],[K]\n" + BODY,
    "units with a dash": "größe,t,y\nm,-,K\n" + BODY,
    "plain units": "größe,t,y\nm/s,s,°C\n" + BODY,
    "aligned units": ("größe,t,y\n[m],-,furlong\n" + BODY).replace(",", "   "),
    "commented units": ("# größe,t,y\n# m,-,K\n" + BODY).replace(",", " "),
    "preamble and rule": (
        " Solver 6.9\n\n 1 1 both fixed\n trip = 1.0\n Ma = 0.1 Re = 5 e 6\n\n"
        + "größe t y\n----- --- ---\n"
        + BODY.replace(",", " ")
    ),
    "settings of the table's width": "mesh,4,fine\nsteps,9,fixed\n" + CLEAN,
    "declared names": 'TITLE = "run"\nVARIABLES = "größe","t","y"\nZONE T= "all"\n' + BODY,
    "declared names over lines, and zones": (
        'variables = "größe"\n"t"\n"y"\nZONE T="a", I=1, F=POINT\n'
        + BODY.replace(",", " ").replace("1.5", 'ZONE T="b", I=2\n1.5')
    ),
    "vectors": "# größe (t y)\n0.5\t(1000 -2.25)\n1.5\t(2000 3.5)\n2.5\t(1500 0.125)\n",
    "remarks": "größe,t,y,why\n" + BODY.replace("\n", ",\n").replace("3.5,", "3.5,rerun 2"),
    "ragged remarks": "größe,t,y,why\n" + BODY.replace("3.5", "3.5,slow, rerun"),
    "aligned remarks": "größe t y why\n" + BODY.replace(",", " ").replace("3.5", "3.5 ran 2 times"),
    "no remarks yet": "größe,t,y,notes\n" + BODY,
    "Fortran": CLEAN.replace("1000", "1.0D+03").replace("0.125", ".125d0"),
    "thousands": GERMAN.replace("1000", "1.000,0").replace("2000", "2\u00a0000"),
    "minus sign": CLEAN.replace("-", "\u2212"),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "pandas index": pd.DataFrame(VALUES, columns=["größe", "t", "y"]).to_csv(),
    "R row names": "größe,t,y\n" + "".join(f"{i},{r}\n" for i, r in enumerate(BODY.split(), 1)),
}


@pytest.mark.parametrize("name", NAMED)
def test_tables_as_people_save_them(name, read):
    frame = read(NAMED[name])
    assert (list(frame.columns), frame.to_numpy().tolist()) == (["größe", "t", "y"], VALUES)


@pytest.mark.parametrize(
    "content",
    [BODY, "# run 3\n" + BODY.replace(",", " "), pd.DataFrame(VALUES).to_csv(index=False)],
)
def test_no_header(content, read):
    assert read(content).to_numpy().tolist() == VALUES


def test_names_with_spaces_in_aligned_columns_and_other_alphabets(read):
    frame = read("E (GPa)   wall time   y\n" + BODY.replace(",", "   "))
    assert list(frame.columns) == ["E (GPa)", "wall time", "y"]
    names = "температура,давление,скорость"
    assert list(read(f"{names}\n{BODY}".encode("cp1251")).columns) == names.split(",")


def test_spaces_between_columns_are_not_taken_for_thousands(read):
    assert read("x y\n1 200\n2 300\n").to_numpy().tolist() == [[1, 200], [2, 300]]


def test_workbooks(read, tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
    for row in [[], ["A title"], [], [None, "a", "b", "y"], *([None, *row] for row in VALUES)]:
        book.active.append(row)
    book.save(path)
    assert read(path.read_bytes()).to_numpy().tolist() == VALUES
    book.active["C6"] = "#DIV/0!"
    book.create_sheet("notes").append(["mesh", 4])
    book.save(path)
    with pytest.raises(ValueError, match=r"line 6, column 3 \('b'\)"):
        read(path.read_bytes())
    assert "'notes'" in read(path.read_bytes(), drop_missing=True).attrs["notes"][0]
    book.copy_worksheet(book.active)
    book.save(path)
    with pytest.raises(ValueError, match="--sheet"):
        read(path.read_bytes())
    with pytest.raises(ValueError, match=r"line 6, column 3 \('b'\)"):
        read(path.read_bytes(), sheet="Sheet")


def workbook(*rows, stored="", pending=True):
    """`stored` is each formula's result, and `pending` asks the reader to calculate."""
    book, plain, edited = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    for row in [["x", "z"], *rows]:
        book.active.append(row)
    book.calculation.fullCalcOnLoad = pending
    book.save(plain)
    with zipfile.ZipFile(plain) as source, zipfile.ZipFile(edited, "w") as target:
        for name in source.namelist():
            text = source.read(name).decode()
            target.writestr(name, re.sub(r"<v ?/>|<v></v>", f"<v>{stored}</v>", text))
    return edited.getvalue()


def test_formulas_count_only_once_they_are_calculated(read):
    rows = [1, 2], [2, 4], ["=A3+1", "=B3*0"]
    for stored in ("", "0"):
        with pytest.raises(ValueError, match="formula in A4 was never calculated"):
            read(workbook(*rows, stored=stored), drop_missing=True)
    assert read(workbook(*rows, stored="0", pending=False)).z.tolist() == [2, 4, 0]
    assert read(workbook(*rows, stored="3")).z.tolist() == [2, 4, 3]
    unused = workbook([1, 2, "=A2"], [2, 4, "=A3"])
    assert read(unused, inputs=["x"], target="z").z.tolist() == [2, 4]
    with pytest.raises(ValueError, match="formula in B2"):
        read(workbook([1, ArrayFormula("B2:B3", "=A2:A3")], [2]))


def test_a_numeric_cell_is_not_parsed_again(read):
    content = workbook([1, 1.125], [2, "2,375"], [3, 1e-7])
    assert read(content, decimal=",").z.tolist() == [1.125, 2.375, 1e-7]
    with pytest.raises(ValueError, match="a date or a duration; convert"):
        read(workbook([datetime.date(2024, 1, 5), 1], [datetime.date(2024, 1, 6), 2]))


def test_nested_vectors_get_names_and_skipped_lines_are_listed(read):
    row = " ((1 2 3) (4 5 6)) (7 8)\n"
    frame = read(f"# Forces\n# CofR : (0 0 0)\n# t f(p v) m\n0.1{row}0.2{row}# end\n")
    assert " ".join(frame.columns) == "t f_p_x f_p_y f_p_z f_v_x f_v_y f_v_z m_1 m_2"
    assert frame.iloc[1].tolist() == [0.2, *range(1, 9)]
    assert "skipped lines 1-2, 6" in frame.attrs["notes"][1]


def test_failed_runs_are_dropped_only_on_request_and_listed(read):
    content = CLEAN + "3,1,\n4,1,NaN\n5,1,7\n6,1,diverged\n7,1\n8,1,-1.#IND\n9,1,7\n"
    frame = read(content, drop_missing=True)
    assert frame.to_numpy().tolist() == [*VALUES, [5, 1, 7], [9, 1, 7]]
    assert frame.attrs["notes"] == ["dropped 5 row(s) with missing values: lines 5-6, 8-10"]
    with pytest.raises(ValueError, match=r"'3\.\.5' is not a number"):
        read(CLEAN.replace("3.5", "3..5"), drop_missing=True)
    with pytest.raises(ValueError, match=r"would drop 6 of 11 rows \(lines 5-6, 8-10, 12\)"):
        read(content + "10,1,\n", drop_missing=True)
    with pytest.raises(ValueError, match="leaves none"):
        read("a,b,y\n1,2,\n3,4,nan\n", drop_missing=True)


def test_columns_are_matched_by_name_across_levels(read):
    assert read(CLEAN, "Y;T;GRÖSSE\n3;2;1\n", target="y").to_numpy().tolist() == [[1, 2, 3]]
    assert read(CLEAN, "1 2 3\n", target="größe").to_numpy().tolist() == [[2, 3, 1]]
    with_text = "note,y,t\nfirst run,3,2\n#2,4,5\n"
    assert read(CLEAN, with_text, inputs=["t"], target="y").to_numpy().tolist() == [[2, 3], [5, 4]]
    with pytest.raises(ValueError, match="has no column 't'"):
        read(CLEAN, "größe,u,y\n1,2,3\n")
    assert [*read(CLEAN, "u,größe,t,y\n1,2,3,4\n")] == ["größe", "t", "u", "y"]
    assert [*read(CLEAN, "u,größe,t,y\n1,2,3,4\n", inputs=["u", "t"])] == ["u", "t", "y"]


def test_several_outputs_by_name_and_pattern(read):
    table = 'a,p_1,P_2,q[0],"r,s"\n1,2,3,4,5\n'
    for target, outputs in {
        "p_*": ["p_1", "P_2"],
        "q[0], 2": ["q[0]", "p_1"],
        "r,s": ["r,s"],
    }.items():
        assert [*read(table, target=target, inputs=["a"])] == ["a", *outputs]
    with pytest.raises(ValueError, match=r"no column 'z\*'"):
        read(table, target="z*")


def test_inputs_by_pattern(read):
    low, high = "x_1,t,x_out\n1,2,3\n", "X_2,x_1,t,x_out\n0,1,2,3\n"
    assert [*read(low, high, inputs=["x_*"])] == ["X_2", "x_1", "x_out"]
    assert [*read(low, inputs=["x_1", "*"])] == ["x_1", "t", "x_out"]
    with pytest.raises(ValueError, match=r"no column 'z\*'"):
        read(low, inputs=["z*"])


def test_text_columns_are_categories_but_slips_and_ids_are_not(read):
    table = "kind,t,y\n" + "steel,1,2\nnone,3,4\n" * 3
    assert read(table).to_numpy().tolist()[:2] == [["steel", 1, 2], ["none", 3, 4]]
    assert read(table, categorical=["t"])["t"].tolist()[:2] == ["1", "3"]
    at_end = "t,y,kind\n" + "1,2,steel\n3,4,oak\n" * 3
    assert [*read(at_end)] == ["t", "y"] and [*read(at_end, target="y")] == ["t", "kind", "y"]
    assert len(read(table + ",5,6\n", drop_missing=True)) == 6
    ids = "run,t,y\n" + "".join(f"run{i},1,2\n" for i in range(6))
    assert len(read(ids, categorical=["run"])) == 6
    for content, message in {
        table + ",5,6\n": "line 8, column 1.*category is missing",
        table + "oak,l.5,6\n": "line 8, column 2",
        ids: "'run' is text that seldom repeats",
        "m,y\n" + "3 kg,1\n5 kg,2\n" * 3: "line 2, column 1",
    }.items():
        with pytest.raises(ValueError, match=message):
            read(content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("2000", ""), r"table0.csv, line 3, column 2 \('t'\): the cell is empty"),
        (CLEAN.replace("2000", "nan"), "line 3, column 2.*'nan' is not a number"),
        (CLEAN.replace("2000", "1e999"), "line 3, column 2.*too large"),
        (CLEAN.replace("2000", "2_000"), "line 3, column 2"),
        (CLEAN.replace("0.5", "#N/A"), "line 2, column 1"),
        (CLEAN.replace("0.5,1000,-2.25", "NA,NA,NA"), "line 2, column 1"),
        (CLEAN.replace("0.5,1000,-2.25", "failed,failed,failed"), "line 2, column 1"),
        (CLEAN.replace("0.5,1000,", "0.5,"), "line 2, column 3: the row has 2 cells"),
        (CLEAN.replace("2000,", "2,000,"), "line 3, column 4: the row has 4 cells"),
        (BODY.replace("1000", "oops"), "line 1, column 2"),
        (CLEAN + "Total,,9\n", "line 5, column 1"),
        (CLEAN.replace("1.5,", '"1.5,'), "line 3.*quot"),
        (GERMAN.replace("1,5", "1.5"), "line 3, column 1.*decimal mark"),
        ("a;b\n1,234;2\n5,678;3\n", "line 2, column 1.*decimals or thousands"),
        ("a,b,y\n1,2,\n3,4,failed\n", "line 2, column 3.*--drop-missing"),
        ("a,b,y\n1,2,3 kg\n3,4,5 kg\n", "line 2, column 3"),
        ("a,b,y\n1,2\n3,4\n", "3 cells stand above rows of 2"),
        ("a,y\n12:30,2\n13:00,4\n", "a date or a duration"),
        ("a,b,y\n1,oops,oops\nno,such,run\n" + BODY, "line 2, column 2"),
        ("a,a,y\n" + BODY, "ambiguous"),
        ("a,y\n" + BODY, "line 1: 2 cells stand above rows of 3"),
        ("0,1\n0.1,0.9\n", "header or a row"),
        ("a,b,y\n", "no rows of numbers"),
        ("", "no rows of numbers"),
        (b"\xd0\xcf\x11\xe0\x00\x01\x02binary data", "not a text table"),
        (b"PK\x03\x04broken", "not a readable .xlsx"),
    ],
)
def test_nothing_is_dropped_or_guessed_in_silence(content, message, read):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_the_decimal_mark_can_be_stated(read):
    assert read("a;b\n1,234;2\n", decimal=",").iloc[0, 0] == 1.234
    assert read("a;b\n1,234;2\n", decimal=".").iloc[0, 0] == 1234


def test_the_size_limit(read, monkeypatch):
    monkeypatch.setattr(table, "MAX_BYTES", 20)
    with pytest.raises(ValueError, match="past the limit"):
        read(CLEAN)


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    frame = pd.DataFrame({"=1+1": ["@SUM(A1)", "-2.5"], "b": [-1.0, 2.0]})
    write_table(frame, str(tmp_path / "out.csv"))
    assert (tmp_path / "out.csv").read_text() == "'=1+1,b\n'@SUM(A1),-1.0\n-2.5,2.0\n"
    write_table(frame, str(tmp_path / "out.xlsx"))
    cell = openpyxl.load_workbook(tmp_path / "out.xlsx").active["A1"]
    assert (cell.value, cell.data_type) == ("=1+1", "s")


def outcome(read, content):
    try:
        return read(content, inputs=["1"], target="3").to_numpy().tolist()
    except ValueError as error:
        return str(error)


ODD_CELLS = ["", "nan", "inf", "1e999", "True", "1_0", "0x1", "1.0D+03", "1,5", "1.5", "1.000,5"]
ODD_CELLS += [
    "1 000",
    "#N/A",
    "# no",
    '"2"',
    '"a\nb"',
    '5"',
    " 7 ",
    "9" * 30,
    "1;2",
    "é",
    "\n",
    "1e",
]


@settings(max_examples=400, suppress_health_check=list(HealthCheck))
@given(
    delimiter=st.sampled_from([",", ";", "\t", "  "]),
    mark=st.sampled_from(".,"),
    remarks=st.sampled_from([[], ["fine"], [""]]),
    changes=st.lists(
        st.tuples(st.integers(8, 29), st.integers(0, 4), st.sampled_from(ODD_CELLS)), max_size=2
    ),
)
def test_blocks_parsed_in_bulk_read_as_single_cells_do(delimiter, mark, remarks, changes, read):
    values = np.random.default_rng(0).normal(size=(30, 3)) * [[1, 1e-9, 1e5]]
    mark = "." if delimiter == "," else mark
    rows = [[repr(value).replace(".", mark) for value in row] + remarks for row in values.tolist()]
    for row, column, cell in changes:
        rows[row][column : column + 1] = [] if column == 3 and not cell else [cell]
    lines = [["a", "b", "y", *["note"] * len(remarks)], *rows]
    content = "".join(delimiter.join(line) + "\n" for line in lines)
    expected = outcome(read, content)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(table, "_HEAD_LINES", 6)
        patch.setattr(table, "_BLOCK_LINES", 4)
        assert outcome(read, content) == expected
    assert changes or (delimiter, remarks) == ("  ", [""]) or expected == values[:, ::2].tolist()


def test_a_large_table_is_read_exactly_in_bulk_and_its_faults_are_located(tmp_path, read):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(60_000, 3)), columns=["a", "b", "y"])
    lines = frame.to_csv(sep=";", decimal=",").splitlines()
    assert read("\r\n".join(lines)).equals(frame)
    found = read_table(str(tmp_path / "table0.csv"), Dialect())
    assert len(found.blocks) > 3 and all(block.numbers for block in found.blocks[1:])
    assert found.texts()[-1] == lines[-1].split(";")
    lines[50_000] = "7;1;x;3"
    with pytest.raises(ValueError, match=r"line 50001, column 3 \('b'\)"):
        read("\n".join(lines))


FUZZ = settings(max_examples=300, suppress_health_check=list(HealthCheck), deadline=None)
CELLS = st.floats(-1e99, 1e99, allow_subnormal=False) | st.integers(-999, 999).map(float)


@FUZZ
@given(
    rows=st.lists(st.tuples(CELLS, CELLS, CELLS), min_size=1, max_size=6),
    names=st.lists(
        st.from_regex(r"[a-dé][a-d_/,;(]{0,4}", fullmatch=True), min_size=3, max_size=3, unique=True
    ),
    suffix=st.sampled_from(["csv"] * 5 + ["xlsx"]),
)
def test_a_written_table_reads_back_equal(rows, names, suffix, tmp_path):
    is_total = len(rows) > 3 and np.allclose(rows[-1], np.sum(rows[:-1], 0), rtol=1e-3, atol=0)
    assume(not is_total)  # which is refused
    path = str(tmp_path / f"table.{suffix}")
    write_table(pd.DataFrame(rows, columns=names), path)
    (frame,) = levels_from([read_table(path, Dialect())], None, None).frames
    assert list(frame.columns) == names
    np.testing.assert_allclose(frame, rows, rtol=0 if suffix == "csv" else 1e-15)


@settings(FUZZ, max_examples=1500)
@given(name=st.sampled_from([*NAMED, "workbook"]), edits=EDITS, drop_missing=st.booleans())
@example(name="aligned remarks", edits=[(0.0, 0, b"\x1c\n"), (0.5, 1, b"")], drop_missing=False)
@example(name="comments", edits=[(0.5, 0, b"\x0e"), (0.03125, 3, b"\n")], drop_missing=False)
def test_any_mutation_gives_numbers_or_an_error_that_names_the_file(
    name, edits, drop_missing, read
):
    content = NAMED.get(name) or workbook([1, 2], [3, "=A3"], stored="3")
    content = mutated(content.encode() if isinstance(content, str) else content, edits)
    try:
        assert np.isfinite(read(content, drop_missing=drop_missing).to_numpy()).all()
    except ValueError as error:
        assert "table0.csv" in str(error)
