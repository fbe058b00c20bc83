"""The report of a campaign: its answer, its course, the check of its model, and all its runs."""

import math
import re
from collections.abc import Iterator
from functools import partial
from html import escape
from typing import Any

import numpy as np

import jaxmfgp as mf
from jaxmfgp import plots
from jaxmfgp._campaign.campaign import answer_or_reason, ledger_of
from jaxmfgp._campaign.codes import screened
from jaxmfgp._campaign.ledger import PAID, Ledger
from jaxmfgp._cli.report.markup import document, figure, side_by_side, table
from jaxmfgp._cli.report.of_model import MOST_SECTIONS, accuracy, checks
from jaxmfgp._data.words import listed
from jaxmfgp._model.model import parts_of
from jaxmfgp.plots._axes import labelled

_DECADES = 30  # results whose ratio is larger are drawn on a logarithmic axis


def page(campaign: mf.Campaign, title: str) -> str:
    return document(title, _sections(campaign))


def _sections(campaign: mf.Campaign) -> Iterator[str]:
    ledger, answer = screened(ledger_of(campaign)), answer_or_reason(campaign)
    yield f"<p>So far: {escape(ledger.progress())}. {escape(ledger.stop or '')}</p><h2>Answer</h2>"
    if isinstance(answer, mf.Best):
        yield from _design(answer, ledger)
    else:
        yield f"<pre>{escape(str(answer))}</pre>"
    yield "<h2>The search</h2>"
    yield side_by_side(_figures(answer, ledger))
    yield f"<h2>Spending by level</h2>{table(ledger.by_level())}"
    yield from (f'<p class="warning">{escape(text)}</p>' for text in ledger.doubts())
    if ledger.changes:
        yield "<h2>Changes to the question</h2><ul>"
        yield from (f"<li>{escape(change)}" for change in ledger.changes)
        yield "</ul>"
    if failures := ledger.having("failed"):
        yield f"<h2>Failures</h2><p>{len(failures)} run(s) failed.</p><ul>"
        yield from (f"<li>{escape(str(run))}" for run in failures)
        yield "</ul>"
    yield "<h2>Check of the model</h2>"
    yield from _model_checks(campaign, ledger)
    yield "<h2>All runs</h2>"
    yield _runs(ledger, answer.run if isinstance(answer, mf.Best) else None)


def _design(best: mf.Best, ledger: Ledger) -> Iterator[str]:
    yield f"<h3>{escape(best.output)} = {best.mean:.6g}</h3>"
    label = [] if best.name is None else [f"It is candidate {best.name}."]
    yield f"<p>{escape(' '.join([*label, *best.grounds]))}</p>"
    inputs = [[name, value, best.at_bounds.get(name, "")] for name, value in best.inputs.items()]
    yield table([["input", "value", "at a bound"], *inputs])
    if best.at_bounds:
        yield "<p>A wider range of an input at a bound may allow a better design.</p>"
    if best.limited:
        rows = [["output", "value", "lower limit", "upper limit", "margin"]]
        for name, value in best.limited.items():
            ends = [f"{end:.6g}" if math.isfinite(end) else "" for end in ledger.limits[name]]
            rows.append([name, f"{value:.6g}", *ends, f"{best.margins[name]:.3g}"])
        yield table(rows)
    if len(best.shortlist) > 1:
        rivals = zip(best.shortlist_mean[1:], best.shortlist[1:], strict=True)
        rows = [[mean, *x.tolist()] for mean, x in rivals]
        yield "<p>Designs that may be better, the likeliest first:</p>"
        yield table([[f"predicted {best.output}", *best.inputs], *rows])


def _figures(answer: Any, ledger: Ledger) -> Iterator[str]:
    if isinstance(answer, mf.ParetoFront):
        yield figure("The predicted front.", partial(plots.pareto_front, answer))
    for name in dict.fromkeys([*ledger.objectives, *ledger.limits]):
        caption = f"Each run's {name}, against the cost so far."
        yield figure(caption, partial(_against_cost, ledger, name))


def _against_cost(ledger: Ledger, name: str, ax: Any) -> Any:
    """With the best feasible top-level result so far if it is an objective, and any limits."""
    runs = ledger.having(*PAID)
    spent, levels = np.cumsum([run.cost for run in runs]), np.array([run.level for run in runs])
    values = np.array([run.outputs[name] if run.status == "done" else np.nan for run in runs])
    is_feasible = np.array([_verdict(ledger, run) != "infeasible" for run in runs], bool)
    for level in range(ledger.n_levels):
        style = {"color": f"C{level}", "markersize": 6 if level == ledger.n_levels - 1 else 3.5}
        for marker, is_own, remark in (("o", is_feasible, ""), ("x", ~is_feasible, ", infeasible")):
            if (shown := is_own & (levels == level) & ~np.isnan(values)).any():
                label = f"level {level}{remark}"
                ax.plot(spent[shown], values[shown], marker, label=label, **style)
    if name in ledger.objectives:
        better = np.fmin if ledger.objectives[name] == "minimize" else np.fmax
        best = better.accumulate(np.where([*map(ledger.is_answer, runs)], values, np.nan))
        ax.step(spent, best, where="post", color="black", label="best so far")
    for end in filter(math.isfinite, ledger.limits.get(name, ())):
        ax.axhline(end, color="black", linestyle="--", label=f"limit {end:.6g}")
    if len(known := values[~np.isnan(values)]) and known.max() > _DECADES * known.min() > 0:
        ax.set_yscale("log")
    if ax.lines:
        ax.legend(fontsize="small")
    return labelled(ax, "cost", name)


def _model_checks(campaign: mf.Campaign, ledger: Ledger) -> Iterator[str]:
    try:
        found = [(part, part.leave_one_out()) for part in campaign.model.parts[:MOST_SECTIONS]]
    except ValueError as error:
        yield f"<p>{escape(str(error))}</p>"
        return
    for part, check in found:
        yield f"<h3>{escape(part.output_name or '')}</h3><p>{accuracy(check)}</p>"
        for text in parts_of(part).warnings:
            yield f'<p class="warning">{escape(_with_ids(text, ledger, part.output_name))}</p>'
        yield side_by_side(checks(part, check))


def _with_ids(warning: str, ledger: Ledger, output: str | None) -> str:
    """A warning counts a level's rows, but a campaign's user knows them as runs."""

    def with_ids(match: re.Match[str]) -> str:
        own = (run for run in ledger.having("done") if run.level == int(match[2]))
        ids = [run.id for run in own if not np.isnan(run.outputs[output or "z"])]
        rows = [int(row) for row in re.findall(r"\d+\b(?! more)", match[1]) if int(row) < len(ids)]
        return match[0] + (f" (run {listed([ids[row] for row in rows])})" if rows else "")

    return re.sub(r"[Rr]ows? (\d[\w, ]*?) of level (\d+)", with_ids, warning)


def _runs(ledger: Ledger, answer: mf.Run | None) -> str:
    inputs, outputs = ledger.statement["inputs"], ledger.statement["outputs"]
    rows, styles = [["run", "level", "status", *inputs, *outputs, "cost", "origin"]], []
    for run in ledger.runs:
        status = "answer" if answer and run.id == answer.id else _verdict(ledger, run)
        values = (run.outputs.get(name, math.nan) for name in outputs)
        results = ["" if math.isnan(value) else value for value in values]
        point = [run.inputs[name] for name in inputs]
        rows.append([run.id, run.level, status, *point, *results, run.cost, run.origin])
        styles.append(status)
    return table(rows, styles)


def _verdict(ledger: Ledger, run: mf.Run) -> str:
    """Its status or, if it has a result for every limit, whether it met them all."""
    if run.status != "done" or not ledger.limits:
        return run.status
    if any(math.isnan(run.outputs[name]) for name in ledger.limits):
        return run.status
    return "feasible" if ledger.meets_limits(run) else "infeasible"
