"""The unit of work: one model on a few replications of one design."""

import time
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

import jaxmfgp as mf
from jaxmfgp.problems import Problem, TestSet

SCORES = ["error", "iae_ci", "iae_pi", "ciw", "piw", "cicp", "picp", "log_likelihood", "seconds"]


@dataclass(frozen=True)
class Batch:
    problem: Problem
    sizes: tuple[int, ...]
    model: str
    options: Mapping[str, Any]
    replications: range
    seed: int


def run_batch(batch: Batch, test: TestSet) -> list[dict[str, Any]]:
    """One row per replication. A failure is a row too."""
    options = dict(batch.options)
    first_level = -1 if options.pop("high_only", False) else 0
    outcomes: dict[int, Any] = {}
    datasets = {}
    for replication in batch.replications:
        # The design depends on neither the model nor the batch.
        rng = np.random.default_rng([batch.seed, replication, *batch.sizes])
        try:
            datasets[replication] = batch.problem.sample(batch.sizes, seed=rng)[first_level:]
        except Exception as error:  # the user's own function
            outcomes[replication] = error
    fit_batch, start = mf.fit_batch, time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=mf.FitWarning):
        models = fit_batch(list(datasets.values()), errors="return", progress=False, **options)
    seconds = (time.perf_counter() - start) / max(len(models), 1)
    outcomes.update(zip(datasets, models, strict=True))
    labels = {"sizes": "/".join(map(str, batch.sizes)), "model": batch.model}
    return [
        {**labels, "replication": index, **_scores(outcomes[index], test, seconds)}
        for index in batch.replications
    ]


def _scores(outcome: Any, test: TestSet, seconds: float) -> dict[str, Any]:
    try:
        if isinstance(outcome, Exception):
            raise outcome
        scores = mf.metrics.score(
            outcome.predict(test.x), test.observed, truth=test.truth
        )._asdict()
    except Exception as error:
        return {"failure": f"{type(error).__name__}: {error}"}
    scores["error"] = 1 - scores.pop("q2")
    return {**scores, "log_likelihood": outcome.log_likelihood, "seconds": seconds}
