"""All the inputs of a model or a search, and the coding of tables of them.

Coded points are numbers, with codes for categories. An input that a level lacks is 0 there.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxmfgp._data import checks
from jaxmfgp._data.inputs.categorical import CategoricalInput
from jaxmfgp._data.inputs.input import Input
from jaxmfgp._data.labels import Label


@dataclass(frozen=True)
class Inputs:
    """It is indexed and iterated as the tuple of `each` is.

    Attributes:
        are_named: whether the user gave the names. Otherwise they are x0, x1 and so on.
        lacking: by level, the positions of the inputs that only higher levels have.
    """

    each: tuple[Input, ...]
    are_named: bool = False
    lacking: Mapping[int, tuple[int, ...]] = field(default_factory=dict, hash=False)

    @classmethod
    def real(cls, width: int, names: Sequence[str] | None = None) -> "Inputs":
        labels = names or [f"x{i}" for i in range(width)]
        return cls(tuple(Input(name=name) for name in labels), are_named=bool(names))

    def __len__(self) -> int:
        return len(self.each)

    def __iter__(self) -> Iterator[Input]:
        return iter(self.each)

    def __getitem__(self, position: int) -> Input:
        return self.each[position]

    def changed(self, by_position: Mapping[int, Input]) -> "Inputs":
        return replace(self, each=tuple(by_position.get(i, own) for i, own in enumerate(self)))

    def with_labels(self, by_position: Mapping[int, tuple[Label, ...]]) -> "Inputs":
        """With these inputs made categorical."""
        return self.changed(
            {i: CategoricalInput(name=self[i].name, labels=own) for i, own in by_position.items()}
        )

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(own.name for own in self)

    @property
    def given_names(self) -> tuple[str, ...] | None:
        """Those by which the columns of a table are matched; None if they go by position."""
        return self.names if self.are_named else None

    def column(self, position: int) -> str | int:
        """What an error calls an input's column."""
        return self[position].name if self.are_named else position

    def positions_of(self, kind: type[Input]) -> list[int]:
        return [i for i, own in enumerate(self) if isinstance(own, kind)]

    @property
    def categories(self) -> dict[int, tuple[Label, ...]]:
        """The labels of each categorical input, by its position."""
        return {i: own.labels for i, own in enumerate(self) if isinstance(own, CategoricalInput)}

    @property
    def whole(self) -> list[int]:
        """The positions of those that take whole numbers only."""
        return [i for i, own in enumerate(self) if own.is_whole]

    @property
    def stepped(self) -> list[int]:
        """The positions of those that take whole numbers or listed ones."""
        return [i for i, own in enumerate(self) if own.step]

    def used(self, level: int) -> list[int]:
        """The positions of those that a level has."""
        return [i for i in range(len(self)) if i not in self.lacking.get(level, ())]

    def fitted_to(self, tables: Sequence[np.ndarray]) -> "Inputs":
        """As a model of these coded points has them. Table k holds those of level k."""
        fitted = {}
        for i, own in enumerate(self):
            columns = [
                x[:, i] for level, x in enumerate(tables) if i not in self.lacking.get(level, ())
            ]
            fitted[i] = own.fitted_to(np.concatenate(columns))
        return self.changed(fitted)

    def by_column(self, function: Callable[..., np.ndarray], *tables: np.ndarray) -> np.ndarray:
        """The results of `function(input, column of each table)`, side by side."""
        columns = zip(self, *(table.T for table in tables), strict=True)
        return np.column_stack([function(*own) for own in columns])

    def unit_places(self, x: np.ndarray, used: Iterable[int] | None = None) -> np.ndarray:
        """The `places` of points, with an extent of 1 for each input, or for those `used`."""
        used = range(len(self)) if used is None else used
        return np.hstack([self[i].places(x[:, i]) / (self[i].extent or np.inf) for i in used])

    def coded(self, where: str, x: Any, level: int = -1) -> np.ndarray:
        """A user's table as coded points. It may leave out the inputs that `level` lacks."""
        if not (self.categories or self.lacking):
            return checks.matrix(where, checks.by_name(x, self.given_names, where), len(self))
        used = self.used(level)
        cells = self.cells(where, x, level)
        if cells.shape[1] == len(used):
            for k, i in enumerate(used):
                cells[:, k] = self[i].coded(cells[:, k], where, self.column(i))
        result = np.zeros((len(cells), len(self)))
        result[:, used] = checks.matrix(where, _Table(cells, [*map(self.column, used)]), len(used))
        return result

    def cells(self, where: str, x: Any, level: int) -> np.ndarray:
        """A user's table as an array of objects, with the columns of the level's inputs."""
        used = self.used(level)
        table = checks.by_name(x, [self[i].name for i in used] if self.are_named else None, where)
        cells = np.array(table.astype(object) if hasattr(table, "iloc") else table, dtype=object)
        if cells.ndim not in (1, 2):
            raise ValueError(f"x has shape {cells.shape}; pass (rows, inputs).")
        cells = cells[:, None] if cells.ndim == 1 else cells
        return cells[:, used] if cells.shape[1] == len(self) else cells

    def check(self, where: str, x: np.ndarray) -> None:
        """Refuse coded points that no model of these inputs can be fitted to."""
        for own, values in zip(self, x.T, strict=True):
            own.check(values, where)

    def decoded(self, x: np.ndarray) -> np.ndarray:
        """Coded points with labels in the place of codes, and so perhaps an array of objects."""
        if not self.categories:
            return x
        result = x.astype(object)
        for i, own in enumerate(self):
            result[..., i] = own.decoded(x[..., i])
        return result

    def columns(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """Coded points as the user's values of each input, by its name."""
        return {own.name: own.decoded(values) for own, values in zip(self, x.T, strict=True)}


@dataclass(frozen=True)
class _Table:
    """Cells whose columns errors can name."""

    cells: np.ndarray
    columns: Sequence[Any]

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        return self.cells
