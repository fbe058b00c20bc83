"""Several outputs, each with a model of its own."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from jaxmfgp._data.dataset import CheckedRows
from jaxmfgp._data.level import Level
from jaxmfgp._data.names import listed
from jaxmfgp._model import batch
from jaxmfgp._model.checking.leave_one_out import LeaveOneOut
from jaxmfgp._model.model import Model
from jaxmfgp._model.outputs import digest
from jaxmfgp._model.outputs.components import MOST
from jaxmfgp._model.outputs.mixed import Mixed
from jaxmfgp._posterior.mixing import Mixing


class Separate(Mixed):
    def __init__(self, parts: Sequence[Model], names: tuple[str, ...] | None) -> None:
        zeros = np.zeros((len(parts[0]._state.levels), len(parts)))
        super().__init__(parts, names, Mixing(None, zeros, zeros))

    @property
    def levels(self) -> tuple[Level, ...]:
        """With the gradients of the outputs that have any, by name."""

        def by_output(k: int, name: str) -> Any:
            pairs = zip(self._labels, (getattr(own[k], name) for own in of_parts), strict=True)
            return {label: table for label, table in pairs if table is not None} or None

        of_parts = [part.levels for part in self._parts]
        return tuple(
            replace(level, **{name: by_output(k, name) for name in ("gradients", "gradient_noise")})
            for k, level in enumerate(super().levels)
        )

    def output(self, key: int | str) -> Model:
        return self._parts[self._position(key)]

    def leave_one_out(self) -> LeaveOneOut:
        checks = tuple(part.leave_one_out() for part in self._parts)
        observed, mean, variance = np.stack([(c.observed, c.mean, c.variance) for c in checks], -1)
        return _Checks(
            observed=observed, mean=mean, variance=variance, _checks=checks, _labels=self._labels
        )

    def __str__(self) -> str:
        if self._count > MOST:
            return digest.describe(self, f"{self._count} outputs, each fitted alone")
        return "\n\n\n".join(map(str, self._parts))

    def __reduce__(self) -> tuple[Any, ...]:
        return Separate, (self._parts, self._names)

    @cached_property
    def _tables(self) -> list[np.ndarray]:
        levels = zip(*(part._state.levels for part in self._parts), strict=True)
        return [np.column_stack([of_part.observed.z for of_part in level]) for level in levels]

    @property
    def _good_rows(self) -> np.ndarray:
        tops = [part._state.levels[-1] for part in self._parts]
        return np.delete(np.arange(len(tops[0].observed)), [r for t in tops for r in t.outliers])

    @property
    def _shares(self) -> np.ndarray:
        return np.full(self._count, 1 / self._count)

    @property
    def _warnings(self) -> tuple[str, ...]:
        concerned = defaultdict(list)
        for label, part in zip(self._labels, self._parts, strict=True):
            for message in part._warnings:
                concerned[message].append(label)
        return tuple(f"For {listed(labels)}: {message}" for message, labels in concerned.items())

    def _refit_plan(self, rows: CheckedRows) -> batch.Plan:
        jobs = [part._refitting(rows.of_output(j)) for j, part in enumerate(self._parts)]
        n_rows = sum(map(len, self._parts[0]._state.levels)) + len(rows.x)
        return batch.Plan(jobs, n_rows, partial(Separate, names=self._names))

    def _without_refit(self, rows: CheckedRows) -> Model:
        parts = [part._without_refit(rows.of_output(j)) for j, part in enumerate(self._parts)]
        return Separate(parts, self._names)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Checks(LeaveOneOut):
    """Each output keeps its own transform and bad rows. The scores are their means."""

    _checks: tuple[LeaveOneOut, ...] = field(repr=False)
    _labels: Sequence[str] = field(repr=False)

    @property
    def residuals(self) -> np.ndarray:
        return np.stack([check.residuals for check in self._checks], -1)

    def interval(self, probability: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = np.stack([check.interval(probability) for check in self._checks], -1)
        return lower, upper

    @property
    def q2(self) -> float:
        varied = [check for check in self._checks if np.ptp(check.observed)]
        return float(np.mean([check.q2 for check in varied or self._checks]))

    @property
    def iae(self) -> float:
        return float(np.mean([check.iae for check in self._checks]))

    @property
    def coverage(self) -> float:
        return float(np.mean([check.coverage for check in self._checks]))

    def __str__(self) -> str:
        if len(self._checks) > MOST:
            return super().__str__()
        return "\n".join(map("{}: {}".format, self._labels, self._checks))
