import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from jaxmfgp._tables import cells
from jaxmfgp._tables.bulk import Parsed
from jaxmfgp._tables.cells import Dialect
from jaxmfgp._tables.columns import levels_from
from jaxmfgp._tables.table import read_table
from jaxmfgp._tables.writing import write_table

CLEAN = "größe,t,y\n0.5,1000,-2.25\n1.5,2000,3.5\n2.5,1500,0.125\n"
BODY = CLEAN.partition("\n")[2]
VALUES = [[0.5, 1000, -2.25], [1.5, 2000, 3.5], [2.5, 1500, 0.125]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(*contents, target=None, inputs=None, **dialect):
        paths = [tmp_path / f"table{i}.csv" for i in range(len(contents))]
        for path, content in zip(paths, contents, strict=True):
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        tables = [read_table(str(path), Dialect(**dialect)) for path in paths]
        return levels_from(tables, target, inputs)[-1]

    return read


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
    book.create_sheet("notes").append(["text"])
    book.save(path)
    with pytest.raises(ValueError, match="--sheet"):
        read(path.read_bytes())
    with pytest.raises(ValueError, match=r"line 6, column 3 \('b'\)"):
        read(path.read_bytes(), sheet="Sheet")


def test_columns_are_matched_by_name_across_levels(read):
    assert read(CLEAN, "Y;T;GRÖSSE\n3;2;1\n").to_numpy().tolist() == [[1, 2, 3]]
    assert read(CLEAN, "1 2 3\n", target="größe").to_numpy().tolist() == [[2, 3, 1]]
    with_text = "note,y,t\nfirst run,3,2\n#2,4,5\n"
    assert read(CLEAN, with_text, inputs=["t"]).to_numpy().tolist() == [[2, 3], [5, 4]]
    with pytest.raises(ValueError, match="has no column 't'"):
        read(CLEAN, "größe,u,y\n1,2,3\n")
    with pytest.raises(ValueError, match=r"'u' that .* lacks"):
        read(CLEAN, "größe,t,u,y\n1,2,3,4\n")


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
    monkeypatch.setattr(cells, "MAX_BYTES", 20)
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
        patch.setattr(cells, "_HEAD_LINES", 6)
        patch.setattr(cells, "_BLOCK_CHARACTERS", 200)
        assert outcome(read, content) == expected
    assert changes or (delimiter, remarks) == ("  ", [""]) or expected == values[:, ::2].tolist()


def test_a_large_table_is_read_exactly_in_bulk_and_its_faults_are_located(tmp_path, read):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(60_000, 3)), columns=["a", "b", "y"])
    lines = frame.to_csv(sep=";", decimal=",").splitlines()
    assert read("\r\n".join(lines)).equals(frame)
    table = read_table(str(tmp_path / "table0.csv"), Dialect())
    assert len(table.parts) > 3 and all(isinstance(part, Parsed) for part in table.parts[1:])
    assert table.texts()[-1] == lines[-1].split(";")
    lines[50_000] = "7;1;x;3"
    with pytest.raises(ValueError, match=r"line 50001, column 3 \('b'\)"):
        read("\n".join(lines))
