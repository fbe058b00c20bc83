"""The accuracy suite's families of measured data. Each makes a `Case` from a seed.

`folder` has one subfolder for each data set; `docs/benchmarks/index.md` says where they come from.
"""

import numpy as np
import pandas as pd

from benchmarks import cases
from benchmarks.cases import Case
from benchmarks.families import TEST_ROWS, shortened


def independent(folder, n_low, n_high):
    return lambda seed: shortened(cases.split(folder, n_low, n_high, seed))


def paired(folder, n_low, n_high):
    """The cheap result is known at every row, test rows too, and the costly one at a few."""

    def make(seed):
        (x, low), (_, high) = cases.table(folder, "low"), cases.table(folder, "high")
        rows = np.random.default_rng(seed).permutation(len(x))[:n_low]
        train, test = rows[:n_high], rows[n_high:]
        return Case([(x[rows], low[rows]), (x[train], high[train])], x[test], None, high[test])

    return make


def random_rows(tables, sizes, *, nested=False, test=None, partial_in=None):
    """Random rows of each of `tables()`, whose last column is the output. Other top rows test.

    With `partial_in`, the top level has rows only in the lower two thirds of that input's values,
    and is tested over all of them.
    """

    def make(seed):
        rng, (*lower, top) = np.random.default_rng(seed), tables()
        order = rng.permutation(len(top))
        if partial_in is not None:
            values = top.iloc[order, partial_in]
            chosen = order[values <= values.quantile(2 / 3)][: sizes[-1]]
            order = np.append(chosen, order[~np.isin(order, chosen)])
        levels = [
            table.iloc[order[:n] if nested else rng.permutation(len(table))[:n]]
            for table, n in zip(lower, sizes, strict=False)
        ]
        levels.append(top.iloc[order[: sizes[-1]]])
        unseen = test() if test else top.iloc[order[sizes[0 if nested else -1] :][:TEST_ROWS]]
        # Only categories that the fit has seen can be predicted.
        for name in unseen.select_dtypes(exclude="number"):
            unseen = unseen[unseen[name].isin(pd.concat(levels)[name])]
        x_test, z_test = _split(unseen)
        return Case([*map(_split, levels)], x_test, None, z_test)

    return make


def _split(table):
    """Inputs stay a DataFrame only if some are text."""
    x = table.iloc[:, :-1]
    is_numeric = all(map(pd.api.types.is_numeric_dtype, x.dtypes))
    return x.to_numpy(float) if is_numeric else x, table.iloc[:, -1].to_numpy(float)


def _files(folder, *names):
    return lambda: [pd.read_csv(folder / f"{name}.csv") for name in names or ("low", "high")]


def arena(folder):
    return {
        "precip": independent(folder / "precip_europe", 400, 40),
        "he_benzene": independent(folder / "he_benzene", 300, 30),
        "cof": independent(folder / "cof_xe_kr", 200, 30),
        "indentation": independent(folder / "indentation", 100, 6),
        "solar": independent(folder / "solar", 200, 25),
        "freesolv": independent(folder / "freesolv", 200, 30),
        "lcbench": independent(folder / "lcbench_higgs", 200, 25),
        "cof_paired": paired(folder / "cof_xe_kr", 200, 30),
        "solar_paired": paired(folder / "solar", 200, 25),
        "lcbench_paired": paired(folder / "lcbench_higgs", 200, 25),
    }


def solvers(folder):
    """Pairs of solvers, or of one solver's resolutions."""
    return {
        "windfarm": random_rows(_files(folder / "windfarm_les"), (250, 20)),
        "water": random_rows(_files(folder / "water_ccsdt"), (50, 8), nested=True),
        "beam": random_rows(_files(folder / "composite_beam"), (60, 10), nested=True),
        "goku": random_rows(_files(folder / "goku_power"), (150, 12)),
        "spin": _spin(folder, "b3lyp", (200, 30)),
    }


def further(folder):
    """Other outputs, sources, sizes and partial covers, in the order of their names."""

    def of(name, sizes, *files, **options):
        return random_rows(_files(folder / name, *files), sizes, **options)

    return {
        "ato": of("ato", (40,), "high"),
        "beam_partial": of("composite_beam", (80, 12), partial_in=0),
        "ch4n": of("ch4n_forces", (30, 12), nested=True),
        "cof_nested": of("cof_xe_kr", (100, 12), nested=True),
        "cof_partial": of("cof_xe_kr", (150, 20), partial_in=3),
        "concrete": random_rows(lambda: _concrete(folder / "concrete"), (150, 30)),
        "freesolv_small": of("freesolv", (100, 15), nested=True),
        "goku_large": of("goku_power", (400, 20)),
        "he_dft": of("he_benzene", (200, 20), "alt_low_dft", "high"),
        "he_mid": of("he_benzene", (100, 12), "mid", "high", nested=True),
        "he_partial": of("he_benzene", (200, 20), partial_in=0),
        "he_three": of("he_benzene", (200, 40, 12), "low", "mid", "high", nested=True),
        "hoip_low": of("hoip", (150, 40)),
        "hoip_source2": of("hoip", (150, 40), "source2", "high"),
        "lcbench_nested": of("lcbench_higgs", (100, 15), nested=True),
        "mfbox_10": _mfbox(folder / "mfbox", "low", 10),
        "mfbox_90": _mfbox(folder / "mfbox", "low", 90),
        "mfbox_source2": _mfbox(folder / "mfbox", "source2", 50),
        "naca": of("naca0012_adjoint", (40,), "high"),
        "plate": random_rows(lambda: _plate(folder / "plate_mesh"), (60, 10)),
        "precip_partial": of("precip_europe", (250, 30), partial_in=0),
        "solar_mid": of("solar", (100, 15), "mid", "high", nested=True),
        "solar_partial": of("solar", (150, 20), "mid", "high", partial_in=0),
        "spin_m062x": _spin(folder, "m062x", (150, 20)),
        "spin_pbe": _spin(folder, "pbe", (100, 15)),
        "spin_scan": _spin(folder, "scan", (250, 40)),
        "sst": of("sst_cape_cod", (300, 30)),
        "water_partial": of("water_ccsdt", (60, 10), partial_in=2),
        "windfarm_partial": of("windfarm_les", (200, 15), partial_in=0),
        "windfarm_small": of("windfarm_les", (100, 10)),
    }


def held_out(folder):
    """Every third of the further families. They must have no say in the design of the method."""
    return dict([*further(folder).items()][2::3])


def _spin(folder, source, sizes):
    sets = folder / "spin_splitting"
    tables = _files(sets, f"source_{source}", "high")
    return random_rows(tables, sizes, test=lambda: pd.read_csv(sets / "test.csv"))


def _concrete(folder):
    """The cheap formula has two inputs. Here it gets all eight, as the peers need."""
    low, high = _files(folder)()
    return high.drop(columns="strength").merge(low, on=["w_c_ratio", "age"]), high


def _mfbox(folder, source, output):
    def tables():
        low, high, test = (
            table[[*table.columns[:5], f"y_{output}"]]
            for table in _files(folder, source, "high", "test")()
        )
        return low, pd.concat([high, test])

    return random_rows(tables, (60, 10))


def _plate(folder):
    """The coarsest mesh of all designs below, and the mesh of the test rows above."""
    designs, test = _files(folder, "designs", "test")()
    coarse = designs[designs.mesh_size == designs.mesh_size.max()]
    return coarse.drop(columns=["design", "mesh_size"]), test.drop(columns="mesh_size")
