"""One table among the other lines of a log or a report. The files imitate each program's layout."""

import io
import re

import numpy as np
import openpyxl
import pytest

VALUES = [[100.0 * i, 300 + 1.5 * i, -4.25 - i] for i in range(1, 5)]


def rows(form="{:8.0f} {:12.4f} {:14.5E}", values=VALUES):
    return "".join(form.format(*row) + "\n" for row in values)


TABLE, CSV = "Step Temp Energy\n" + rows(), "Step,Temp,Energy\n" + rows("{},{},{}")
FIRST_HALF, SECOND_HALF = rows(values=VALUES[:2]), rows(values=VALUES[2:])
LOG_START = """LAMMPS (1 Jan 2020)
units\t\tmetal
region\t\tcell block 0 5 0 5 0 5
pair_coeff 1 1 1.0 1.0
pair_coeff 1 2 1.0 1.5
pair_coeff 2 2 1.0 2.0
  1 by 1 by 1 MPI processor grid
  500 atoms
Per MPI rank memory allocation (min/avg/max) = 3.1 | 3.1 | 3.1 Mbytes
"""
LOG_END = """Loop time of 0.52 on 1 procs for 1200 steps with 500 atoms

99.8% CPU use with 1 MPI tasks x no OpenMP threads

MPI task timing breakdown:
Section |  min time  |  avg time  |  max time  |%varavg| %total
---------------------------------------------------------------
Pair    | 0.41       | 0.41       | 0.41       |   0.0 | 80.1
Neigh   | 0.05       | 0.05       | 0.05       |   0.0 | 10.2
Comm    | 0.01       | 0.01       | 0.01       |   0.0 |  2.0
Output  | 0.01       | 0.01       | 0.01       |   0.0 |  2.0
Modify  | 0.02       | 0.02       | 0.02       |   0.0 |  4.1
Other   |            | 0.01       |            |       |  1.6

Nlocal:    500 ave 500 max 500 min
Histogram: 1 0 0 0 0 0 0 0 0 0
Total wall time: 0:00:01
"""
LABVIEW = (
    "LabVIEW Measurement\t\nWriter_Version\t2\nReader_Version\t2\n***End_of_Header***\t\n\t\n"
    "Channels\t2\t\t\nSamples\t4\t4\t\nX_Dimension\tTime\tTime\t\nX0\t0.0E+0\t0.0E+0\t\n"
    "Delta_X\t2.0E-3\t2.0E-3\t\n***End_of_Header***\t\t\t\nStep\tTemp\tEnergy\tComment\n"
)
RULE = "+" + "-" * 32 + "+\n"
BOXED = RULE + "| Step| Temp| Energy|\n" + RULE
FILES = {
    "a log": LOG_START + TABLE + LOG_END,
    "a log with a warning among the rows": (
        f"{LOG_START}Step Temp Energy\n{FIRST_HALF}WARNING: 2 atoms moved too far\n{SECOND_HALF}"
    ),
    "a log in colours": re.sub(r"(?m)^(.+)$", "\x1b[1;32m\\1\x1b[0m", LOG_START + TABLE + LOG_END),
    "a report with totals": (
        f"{'*' * 60}\nField Output Report\n\nSource 1\n---------\n\nLoc 1 : Nodal values\n\n"
        f"   Step   Temp   Energy\n        @Loc 1   @Loc 1\n{'-' * 40}\n{rows()}\n\n"
        "  Minimum  301.5  -8.25\n   At Node  100  400\n\n   Total  1215.0  -27.0\n"
    ),
    "only totals": TABLE + "\nMinimum 301.5 -8.25\nMaximum 306.0 -5.25\nTotal 1215 -27\n",
    "a measurement file": LABVIEW + rows("{}\t{}\t{}"),
    "a boxed table whose names repeat": (
        f"Begin solver\n{BOXED}{rows('|{}|{}|{}|', VALUES[:2])}"
        f"{BOXED}{rows('|{}|{}|{}|', VALUES[2:])}\n----- Solver exit -----\nAll 4 steps done.\n"
    ),
    "two files joined": CSV.replace("300.0,", "Step,Temp,Energy\n300.0,"),
    "a listing with page breaks": (
        f"\f\nRun 1 of the day\n\xa0\nStep Temp Energy\n{FIRST_HALF}"
        f"\f\n\fStep Temp Energy\n{SECOND_HALF}"
    ),
    "a fence": f"```\n{CSV}```\n",
    "a fence in a page": f"# Runs\n\nWe ran 4 cases, at 1 bar:\n\n```csv\n{CSV}```\n\nSee 2, 3.\n",
    "a fence of tildes": f"~~~text\n{TABLE}~~~\n",
    "a Markdown table": (
        f"3 May\n\n| Step | Temp | Energy |\n|:--|--:|---|\n{rows('| {} | {} | {} |')}\nDone."
    ),
    "one row of settings above": "Re Ma alpha\n1e6 0.1 2\n\n" + TABLE,
    "an end mark": TABLE + "END\n",
    "commented names, and text below": "# " + TABLE + "Finished after 400 steps\n",
    **{
        f"an unfilled {name!r}, {len(end)}": CSV.replace("\n", end + "\n").replace(
            "Energy" + end, f"Energy,{name}"
        )
        for name in ("Comment", "User comments", "Description")
        for end in ("", ",")
    },
}


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("drop_missing", [False, True])
def test_the_table_is_found(name, drop_missing, read):
    frame = read(FILES[name], drop_missing=drop_missing)
    assert (list(frame), frame.to_numpy().tolist()) == (["Step", "Temp", "Energy"], VALUES)


def test_the_other_lines_are_listed_and_rows_keep_their_numbers(read):
    assert "skipped lines 1-9, 15, 17, 19-27, 29-31" in read(FILES["a log"]).attrs["notes"][0]
    with pytest.raises(ValueError, match=r"line 13, column 2 \('Temp'\)"):
        read(FILES["a log"].replace("304.5000", "3O4.5000"))


@pytest.mark.parametrize(
    "damaged", ["500 307.5", "5OO 307.5 -9", "nan nan nan", "run did fail", "ref 5 307.5 -9"]
)
@pytest.mark.parametrize("rest", ["", SECOND_HALF])
def test_a_damaged_row_is_not_taken_for_text(damaged, rest, read):
    with pytest.raises(ValueError, match="line 15, column"):
        read(f"{LOG_START}{TABLE}{damaged}\n{rest}{LOG_END}")


def test_several_tables_are_named_and_can_be_chosen_or_joined(read):
    runs = f"{LOG_START}{TABLE}{LOG_END}run 200\nStep Temp Energy\n{SECOND_HALF}{LOG_END}"
    message = r"2 tables: 1, lines 11-14 \(Step, Temp, Energy\); 2, lines 34-35 .*--table all"
    for table in (None, 3):
        with pytest.raises(ValueError, match=message):
            read(runs, table=table)
    for table, expected in {1: VALUES, 2: VALUES[2:], "all": VALUES + VALUES[2:]}.items():
        assert read(runs, table=table).to_numpy().tolist() == expected
    unlike = TABLE + "\nx,y\n1,2\n3,4\n"
    assert read(unlike, table=2).to_dict("list") == {"x": [1, 3], "y": [2, 4]}
    with pytest.raises(ValueError, match=r"\(x, y\).*--table 2\.$"):
        read(unlike, table="all")
    with pytest.raises(ValueError, match=r"2 tables: 1, lines 3-6 \(3 columns\)"):
        read(f" displacements of set A\n\n{rows()}\n forces of set A\n\n{rows()}")


def test_rows_that_start_with_labels_stay(read):
    groups = "kind,t,y\n" + "1,2,3\n" * 3 + "\n" + "oak,4,5\n" * 3
    assert read(groups, categorical=["kind"]).kind.tolist() == ["1"] * 3 + ["oak"] * 3
    ids = "run t y\n" + "".join(f"case{i} {i} 2\n" for i in range(5))
    assert read(LOG_START + ids + "\nDone in 5 s\n", inputs=["t"]).t.tolist() == [*range(5)]
    ruled = ids.replace("case1", "-----\ncase1")  # case0 is no heading
    assert read(ruled, inputs=["t"]).t.tolist() == [*range(5)]
    assert read(ids + "#5 5 2\n", inputs=["t"]).t.tolist() == [*range(6)]
    with pytest.raises(ValueError, match="line 7, column 4"):
        read(ids + "the last case 5 2\n" + "case6 6 2\n", inputs=["t"])


def test_two_tables_on_one_sheet(read):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in [["a", "b"], [1, 2], [3, 4], [], ["Step", "Temp", "Energy"], *VALUES]:
        book.active.append(row)
    book.save(file)
    with pytest.raises(ValueError, match=r"2 tables: 1, lines 2-3 \(a, b\)"):
        read(file.getvalue())
    assert read(file.getvalue(), table=2).to_numpy().tolist() == VALUES


def test_long_tables_in_a_log(read):
    values = np.random.default_rng(0).integers(1, 999, (3000, 3)).tolist()
    log = LOG_START + f"Step Temp Energy\n{rows(values=values)}{LOG_END}" * 2
    assert read(log, table=2).to_numpy().tolist() == values
    assert read(log, table="all").to_numpy().tolist() == values * 2


def named_report(names):
    """As Abaqus writes one: names may have spaces, and each result says where it was taken."""
    heading, places = "".join(f"{name:>16}" for name in names), f"{'@Loc 1':>16}" * (len(names) - 1)
    return (
        f"{'*' * 60}\nField Output Report\n\nLoc 1 : Nodal values from source 1\n\n{heading}\n"
        f"{'':16}{places}\n{'-' * 49}\n{rows('{:16.0f}{:16.4f}{:16.5E}')}\n\n"
        "  Minimum  301.5  -8.25\n   At Node  100  400\n\n   Total  1215.0  -27.0\n"
    )


NAMES = ["Step", "Temp", "Energy"]
# Each format that the manual names, with the names of its three columns.
FORMATS = {
    "Abaqus": (named_report(names := ["Node Label", "S.Mises", "U.U1"]), names),
    "Abaqus, by element": (named_report(names := ["Element Label", "S.Max. Prin", "E"]), names),
    "XFOIL": (
        "\n       XFOIL         Version 6.99\n\n Calculated polar for: NACA 4412\n\n"
        " 1 1 Reynolds number fixed          Mach number fixed\n\n"
        " xtrf =   1.000 (top)        1.000 (bottom)\n"
        " Mach =   0.000     Re =     1.000 e 6     Ncrit =   9.000\n\n"
        f"   alpha           CL             CD\n  ------ ------------ --------------\n{rows()}",
        ["alpha", "CL", "CD"],
    ),
    "SU2": (
        '"Inner_Iter",  "rms[Rho]" ,   "CD"\n' + rows("{:9.0f}, {:12}, {:9}"),
        ["Inner_Iter", "rms[Rho]", "CD"],
    ),
    "Tecplot": (
        f'TITLE = "wing"\nVARIABLES = "Step" "Temp"\n"Energy"\nZONE T="a", I=4, F=POINT\n{rows()}',
        NAMES,
    ),
    "OpenFOAM": (
        "# Force coefficients\n# magUInf : 2.0e+01\n#\n# Time\tCd\tCl\n" + rows("{}\t{}\t{}"),
        ["Time", "Cd", "Cl"],
    ),
    "LAMMPS": (FILES["a log"], NAMES),
    "LabVIEW": (FILES["a measurement file"], NAMES),
    "Dakota": ("%eval_id       x1    response_fn_1\n" + rows(), ["eval_id", "x1", "response_fn_1"]),
    "GSLIB": ("Samples\n3\nStep\nTemp\nEnergy\n" + rows(), NAMES),
}


@pytest.mark.parametrize("name", FORMATS)
def test_each_format_that_the_manual_names_is_read(name, read):
    text, names = FORMATS[name]
    frame = read(text)
    assert (list(frame), frame.to_numpy().tolist()) == (names, VALUES)
