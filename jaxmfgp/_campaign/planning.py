"""Which run a campaign makes next: what the budget can pay for, the first design, the search."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from jaxmfgp._campaign.ledger import Ledger, Run, total_cost, unrepaired_failures
from jaxmfgp._campaign.statement import Problem
from jaxmfgp._data.inputs.inputs import Inputs
from jaxmfgp._data.options import Settings
from jaxmfgp._decisions.gaussian_outputs import SURE, GaussianOutputs
from jaxmfgp._decisions.noise import noise_of
from jaxmfgp._decisions.question import Costs, Question
from jaxmfgp._decisions.runs import Runs
from jaxmfgp._decisions.search import next_runs
from jaxmfgp._model import batch
from jaxmfgp._model.fitting import fits_for
from jaxmfgp._model.parts import Parts
from jaxmfgp._runtime.machine import check_not_forked

_DESIGN_SHARE = 0.25  # of the budget, at most, goes to the first design, split among the levels
_CHECKS = 3  # runs in a row that test the model's claim that nothing is left to gain
_TRIES = 5  # further top-level runs, after which an output that none has given is given up on
_HORIZON = 8  # the last top-level runs, over which a search turns to the best design so far
_LAST_RUNS = 3  # once the budget pays for fewer at the target fidelity, all runs are made there
_REPEAT_SHARE = 0.07  # of the budget, at most, goes to a test for noise that no run has called for
_PAIRS, _NEAR = 4, 0.1  # a level's most paired runs, and their least distance, in the unit box
_DRAWS = 16  # of the parameters, in the model that chooses the runs
_SPENT = "The budget cannot pay for another run."


class Choice(NamedTuple):
    """A run to make, at a coded point. `Run` and `Ledger` describe the last two."""

    x: np.ndarray
    level: int
    origin: str
    correlations: Sequence[float] = ()


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The state of a campaign as one moment's runs give it. It records nothing.

    Attributes:
        ledger: a `screened` copy of the campaign's.
        question: the problem's own, unless some inputs are held for this choice.
    """

    problem: Problem
    ledger: Ledger
    question: Question

    @property
    def runs(self) -> list[Run]:
        return self.ledger.runs

    @property
    def budgets(self) -> list[float]:
        return self.ledger.budgets

    @cached_property
    def outdated(self) -> set[int]:
        """The runs that ended before one of the outputs was asked for.

        They inform the model, but neither count towards the first design, nor keep a run from being
        made.
        """
        return self.ledger.outdated

    @cached_property
    def _pool(self) -> np.ndarray:
        is_whole = self.question is self.problem.question
        return self.problem.pool if is_whole else self.problem.pool_for(self.question)

    @cached_property
    def x(self) -> np.ndarray:
        """The runs' coded inputs."""
        return self.problem.points_of(self.runs)

    @cached_property
    def z(self) -> np.ndarray:
        """The runs' outputs, with NaN for those that they lack."""
        return self._table([run.outputs for run in self.runs], self.problem.variables.outputs)

    @staticmethod
    def _table(rows: list[dict[str, float]], labels: Sequence[str]) -> np.ndarray:
        cells = [[row.get(name, np.nan) for name in labels] for row in rows]
        return np.reshape(cells, (-1, len(labels)))

    @property
    def _measured(self) -> np.ndarray:
        """Those of `z` that solvers give."""
        return self.z[:, : len(self.problem.variables.measured)]

    @property
    def levels(self) -> range:
        return range(self.problem.variables.n_levels)

    def ids(self, level: int, *statuses: str) -> list[int]:
        return [run.id for run in self.runs if run.level == level and run.status in statuses]

    def _current(self, level: int) -> list[int]:
        """The runs that are done, and not outdated."""
        return [i for i in self.ids(level, "done") if i not in self.outdated]

    def expected_cost(self, x: np.ndarray, level: int) -> np.ndarray:
        """The stated cost at coded points, corrected by the true costs that were told."""
        factor, powers = self._cost_corrections[level]
        return self.question.costs.at(x, level) * factor * np.exp(self._mesh(x) @ powers)

    def _mesh(self, x: np.ndarray) -> np.ndarray:
        """The logarithms of the fidelity inputs, since a cost is often a power of those."""
        region, fidelity = self.question.region, self.question.fidelity
        return np.log(np.maximum(x[:, fidelity.is_fidelity & (region.lower > 0)], 1e-300))

    @cached_property
    def _cost_corrections(self) -> list[tuple[float, np.ndarray]]:
        """For each level, a factor and powers of `_mesh` that bring stated costs to the true ones.

        A failed run may have ended early, and so says nothing of what a whole one costs.
        """
        corrections = []
        for level in self.levels:
            told = [self.runs[i] for i in self.ids(level, "done") if self.runs[i].is_cost_known]
            x, true = self.x[[run.id for run in told]], np.array([run.cost for run in told])
            stated = self.question.costs.at(x, level) if told else true
            is_usable = (true > 0) & (stated < np.inf)
            mesh, true, stated = self._mesh(x[is_usable]), true[is_usable], stated[is_usable]
            if not len(true):
                corrections.append((1.0, np.zeros(mesh.shape[1])))
                continue
            centred, ridge = mesh - mesh.mean(0), 0.01 * np.eye(mesh.shape[1])
            powers = np.linalg.solve(centred.T @ centred + ridge, centred.T @ np.log(true / stated))
            corrections.append((true.sum() / (stated @ np.exp(mesh @ powers)), powers))
        return corrections

    @cached_property
    def left(self) -> float:
        """What is neither spent, nor expected of the pending runs, with a margin for rounding."""
        pending = (self.x[self.ids(level, "pending")] for level in self.levels)
        expected = sum(self.expected_cost(x, k).sum() for k, x in enumerate(pending) if len(x))
        spent = total_cost(run for run in self.runs if run.status != "pending")
        return self.budgets[-1] * (1 + 1e-14) - spent - expected

    @cached_property
    def _pool_costs(self) -> np.ndarray:
        """(levels, points), of a run at each point of the problem's pool."""
        return np.array([self.expected_cost(self._pool, level) for level in self.levels])

    @cached_property
    def _n_results(self) -> np.ndarray:
        """Of each level. The top level needs every output, so it counts the scarcest."""
        counts = [len(self._current(level)) for level in self.levels]
        counts[-1] = np.isfinite(self._measured[self._current(self.levels[-1])]).sum(0).min()
        return np.array(counts)

    @property
    def can_fit(self) -> bool:
        return bool((self._n_results >= self.problem.fewest).all())

    @cached_property
    def _n_pending(self) -> np.ndarray:
        return np.array([len(self.ids(level, "pending")) for level in self.levels])

    @cached_property
    def _n_lacking(self) -> np.ndarray:
        """How many runs each level must yet ask for before a model can be fitted."""
        return (self.problem.fewest - self._n_results - self._n_pending).clip(0)

    def _least_costs(self, counts: np.ndarray) -> np.ndarray:
        """For each level, of so many runs."""
        return counts * np.where(counts > 0, self._pool_costs.min(1), 0.0)

    def _allowance(self, level: int) -> float:
        """The most that a run at this level may cost.

        Enough is kept back for the other runs that a first fit needs. In a search for an optimum,
        a cheap run is of use only if a top-level run can still follow it.
        """
        later = self._n_lacking.copy()
        later[level] = max(later[level] - 1, 0)
        kept = self._least_costs(later)
        needs_top_run = self.question.goal.seeks_designs and level != self.levels[-1]
        if needs_top_run and self._top_cost < np.inf:
            kept[-1] = max(kept[-1], self._top_cost)
        return self.left - kept.sum()

    @cached_property
    def _top_cost(self) -> float:
        """The least cost of a top-level run: at the target fidelity, if such a run can be made."""
        if self._can_confirm:
            designs = self.question.fidelity.at_targets(self._pool)
            return float(self.expected_cost(designs, self.levels[-1]).min())
        return float(self._pool_costs[-1].min())

    @cached_property
    def _can_confirm(self) -> bool:
        """Whether inputs set a run's accuracy, and a run at their targets can still be paid for."""
        question = self.question
        if not (question.fidelity.is_fidelity.any() and question.can_reach_targets):
            return False
        designs = question.fidelity.at_targets(self._pool)
        return bool(self.expected_cost(designs, self.levels[-1]).min() <= self.left)

    def fits(self, settings: Settings) -> batch.ModelFits:
        """A cheap level that hardly ever gives an output counts as 0 there, which tells nothing."""
        if not self.can_fit:
            level = int((self._n_results < self.problem.fewest).argmax())
            raise ValueError(
                f"There is no model yet: level {level} has {self._n_results[level]} result(s), and "
                f"needs {self.problem.fewest[level]}. Make more runs, or add some."
            )
        check_not_forked()
        labels = self.problem.variables.measured
        errors = self._table([run.standard_errors for run in self.runs], labels)
        done = (self.ids(level, "done") for level in self.levels)
        tables = [(self.x[ids], self._measured[ids], errors[ids]) for ids in done]
        for (_, z, _), fewest in zip(tables, self.problem.fewest, strict=True):
            z[:, np.isfinite(z).sum(0) < fewest] = 0.0
        return fits_for(self.problem.dataset(tables), settings)

    def obstacle(self) -> str | None:
        """Why no model can be reached, if that is so."""
        needed = self._least_costs(self._n_lacking)
        top = self._measured[self._current(self.levels[-1])]
        if needed.max() == np.inf:
            return f"Level {needed.argmax()} may not be run, and has too few results; add some."
        if len(top) >= self.problem.fewest[-1] + _TRIES and np.isnan(top).all(0).any():
            name = self.problem.variables.outputs[np.isnan(top).all(0).argmax()]
            return f"No run at the top level has given {name}; correct the solver, and the runs."
        if needed.any() and needed.sum() > self.left:
            return (
                f"The budget has {max(self.left, 0):.6g} left, and the runs that a first model "
                f"needs cost {needed.sum():.6g}; raise the budget, or add runs."
            )
        return None

    def again(self, run: Run) -> Choice:
        return Choice(self.x[run.id], run.level, "retry")

    def queued(self, x: np.ndarray, level: int) -> Choice:
        return Choice(x, level, "queued")

    def from_design(self) -> Choice | None:
        """The next run of the first design. It goes on growing until a model can be fitted."""
        wanted = self._design_sizes()
        shares = (self._n_results + self._n_pending) / wanted
        short = np.flatnonzero(shares < 1).tolist()
        for level in short if self.can_fit else short + np.argsort(shares, kind="stable").tolist():
            if (x := self._in_a_gap(level, wanted[level])) is not None:
                return Choice(x, level, "design")
        return None

    def is_beyond_design_share(self, choice: Choice) -> bool:
        """Whether a run of the design is neither planned nor paid for by the design's share."""
        level = choice.level
        if self._n_results[level] + self._n_pending[level] < self._design_sizes()[level]:
            return False
        spent = total_cost(run for run in self.runs if run.origin == "design")
        cost = self.expected_cost(choice.x[None], level).item()
        return spent + cost > _DESIGN_SHARE * self.budgets[-1]

    def _design_sizes(self) -> np.ndarray:
        """What the goal asks for, as far as the design's share of the budget pays for it."""
        costs = np.where(self._pool_costs < np.inf, self._pool_costs, 0.0).mean(1)
        most = self.question.goal.design_sizes(self._pool.shape[1], costs)
        paid = _DESIGN_SHARE * self.budgets[0] / len(costs) / np.where(costs > 0, costs, np.inf)
        return np.maximum(np.minimum(paid.astype(int), most), self.problem.fewest)

    def _in_a_gap(self, level: int, wanted: int) -> np.ndarray | None:
        """Of the pool's first points, the farthest from the level's runs and from all failures.

        All levels draw on the same pool, so the costly runs lie at points that have cheap ones.
        Until a level has a result, it also keeps away from the runs that its solver could not make,
        in case their points were at fault after all.
        """
        pool = self._pool[self._pool_costs[level] <= self._allowance(level)]
        failed = [run.id for run in self.runs if run.status == "failed"]
        if not self.ids(level, "done"):
            failed += [i for i in self.ids(level, "cancelled") if self.runs[i].message]
        taken = self.x[self._current(level) + self.ids(level, "pending") + failed]
        gaps = self.problem.question.region.distances(pool, taken).min(1, initial=np.inf)
        for count in (max(wanted, len(taken) + 1), len(pool)):
            if gaps[:count].any():
                return pool[gaps[:count].argmax()]
        return None

    def paired(self) -> Choice | None:
        """A cheap run of the best feasible design that the search has found, if none lies near it.

        It gains nothing by the search's measure, since the top level is known there. But it tests
        the link where that matters, and shows a cheap level's model results that it never expected.
        """
        best = self._best_on_offer
        if best is None or best.origin != "search" or self._top_runs_left < _HORIZON / 2:
            return None
        for level in self.levels[:-1]:
            x, made = self.x[[best.id]], self.ids(level, "done", "pending", "failed")
            is_new = self.question.region.distances(x, self.x[made]).min() > _NEAR
            is_cheap = self.expected_cost(x, level) <= min(best.cost / 4, self._allowance(level))
            if is_new and is_cheap and sum(self.runs[i].origin == "pair" for i in made) < _PAIRS:
                return Choice(x[0], level, "pair")
        return None

    def repeated(self, parts: Parts) -> Choice | None:
        """The best run once more, if the model suspects noise, and that would change the answer.

        Only a repeat can tell noise from fine detail. One is enough, and it waits until half of the
        budget is spent, so that the model has some grounds. The last runs will lie on any limits,
        where noise decides which of them pass, so a search with limits tests for it before those,
        if its budget can spare a run.
        """
        best, top = self._best_on_offer, self.levels[-1]
        if best is None or self.left > self.budgets[-1] / 2 or self._top_runs_left < 2:
            return None
        states = self.question.models(parts)
        is_asked = any(run.origin == "repeat" for run in self.runs if run.status != "cancelled")
        if is_asked or noise_of([state.top for state in states]) != "possible":
            return None
        x = self.x[[run.id for run in self.runs if run.is_allowed and self.ledger.is_top(run)]]
        chosen, _ = GaussianOutputs(self.question, states).best_of(x, SURE)
        is_lucky = chosen is None or (x[chosen] != self.x[best.id]).any()
        can_spare = best.cost <= _REPEAT_SHARE * self.budgets[-1]
        is_ending = self._top_runs_left < _HORIZON / 2
        is_due = is_lucky or (self.question.goal.limits and can_spare and is_ending)
        can_pay = self.expected_cost(self.x[[best.id]], top).item() <= self.left
        return Choice(self.x[best.id], top, "repeat") if is_due and can_pay else None

    @cached_property
    def _best_on_offer(self) -> Run | None:
        """The best run, if the goal has one and this choice may be at its point."""
        best = self.ledger.best_run()
        return best if best and self.question.offers(self.x[[best.id]]).all() else None

    @property
    def _top_runs_left(self) -> float:
        """Infinite if the top level may not be run, since the search then has no last phase."""
        return self.left / self._top_cost if self._top_cost < np.inf else np.inf

    def affordable(self) -> Costs | None:
        """The expected costs, with inf for each run that is not to be paid for; None if all are."""
        allowances = [*map(self._allowance, self.levels)]
        is_open = self._pool_costs.min(1) <= allowances

        def cost(level: int, x: np.ndarray) -> np.ndarray:
            expected = self.expected_cost(x, level)
            return np.where(expected <= allowances[level], expected, np.inf)

        stated = self.question.costs.functions
        varying = (k for k in self.levels if k in stated or self._cost_corrections[k][1].any())
        functions = {level: partial(cost, level) for level in varying}
        fixed = [1.0 if k in functions else self._pool_costs[k, 0] for k in self.levels]
        as_numbers = Inputs.real(len(self.problem.variables.inputs))  # `cost` takes coded points
        costs = Costs(np.where(is_open, fixed, np.inf), functions, as_numbers)
        return costs if is_open.any() else None

    def as_runs(self) -> Runs:
        """A run that lacks an output which the goal needs, and its level can give, has failed."""
        statuses = np.array([run.status.replace("failed", "repaired") for run in self.runs], "U9")
        statuses[[run.id for run in unrepaired_failures(self.runs)]] = "failed"
        statuses[[*self.outdated]] = "outdated"
        for done in (np.array(self._current(level), int) for level in self.levels):
            lacks = np.isnan(self._measured[done][:, self.question.modelled or slice(None)])
            statuses[done[lacks[:, lacks.mean(0) < 0.5].any(1)]] = "failed"
        return Runs(self.x, np.array([run.level for run in self.runs]), statuses)

    def from_search(self, parts: Parts, costs: Costs) -> Choice | str:
        rng = np.random.default_rng([self.problem.settings.seed, len(self.runs)])
        ambition = np.clip((self._top_runs_left - 1) / _HORIZON, 0, 1)
        question = replace(self.question, costs=costs, ambition=float(ambition))
        is_ending = question.goal.seeks_one_design and self._top_runs_left < _LAST_RUNS
        if is_ending and self._can_confirm:
            fidelity = question.fidelity  # only a run at its targets can be the answer
            columns = np.flatnonzero(fidelity.is_fidelity).tolist()
            question = question.holding(columns, fidelity.targets)
        if not (picks := next_runs(parts, question, self.as_runs(), 1, rng)):
            return "Every run that the budget can pay for has been made, or is near a failed one."
        latest = [run.origin for run in self.runs if run.status != "cancelled"][-_CHECKS:]
        if picks[0].is_spent and latest == ["check"] * _CHECKS:
            return f"Nothing is left to gain, by a model that {_CHECKS} more runs did not change."
        origin = "check" if picks[0].is_spent else "search"
        return Choice(picks[0].x, picks[0].level, origin, self._correlations(parts))

    def _correlations(self, parts: Parts) -> list[float]:
        """For each cheap level, the strongest among the outputs that the goal involves."""
        states = self.question.models(parts)
        by_level = np.array([state.correlations() for state in states]).T
        return [float(own[np.nan_to_num(np.abs(own), nan=2).argmax()]) for own in by_level]


class Planner:
    """Chooses runs, and keeps its models until the results change."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        problem.fewest  # noqa: B018, which checks the options of the fit
        self._models: dict[bool, tuple[list[Run], Parts]] = {}

    def model(self, snapshot: Snapshot, *, is_for_step: bool = False) -> Parts:
        """The user's model is fitted afresh, so it depends on nothing but the results.

        A step's model starts from the last one, is not checked, and under a preset has fewer draws.
        """
        done = [run for run in snapshot.runs if run.status == "done"]
        before, last = self._models.get(is_for_step, (None, None))
        if last is not None and before == done:
            return last
        settings = self.problem.settings
        if is_for_step and settings.preset is not None:  # each step has its own random numbers
            n_draws = settings.n_draws if "n_draws" in self.problem.arguments else _DRAWS
            settings = replace(settings, n_draws=n_draws, seed=settings.seed + len(done))
        fits, assemble = snapshot.fits(settings)
        fits = [fit._replace(is_searched=True) for fit in fits]
        if is_for_step:
            is_warm = last is not None and last.are_outputs and len(last.states) == len(fits)
            starts = [s.fitted for s in last.states] if last and is_warm else [()] * len(fits)
            fits = [f._replace(previous=s, is_step=True) for f, s in zip(fits, starts, strict=True)]
        parts = batch.fitted(batch.ModelFits(fits, assemble), False)
        self._models[is_for_step] = done, parts
        return parts

    def choose(self, snapshot: Snapshot, *, may_wait: bool) -> Choice | str:
        """The next run, or the reason that there is none.

        A worker `may_wait` for the first design's results, but a person who asks gets a run.
        """
        if obstacle := snapshot.obstacle():
            return obstacle
        if choice := snapshot.from_design():
            can_wait = may_wait and snapshot.ledger.having("pending")
            if can_wait and snapshot.is_beyond_design_share(choice):
                return "The first design is under way, and the search needs its results."
            return choice
        if (costs := snapshot.affordable()) is None:
            return _SPENT
        if not snapshot.can_fit:
            return "Every point has been tried, and too few have given results for a model."
        if choice := snapshot.paired():
            return choice
        parts = self.model(snapshot, is_for_step=True)
        return snapshot.repeated(parts) or snapshot.from_search(parts, costs)
