"""What the parts cost: a gradient, prediction, a batch, and growth with the data."""

import argparse
import time
import timeit
from functools import partial

import numpy as np
from scipy.linalg import lapack

from benchmarks import cases
from benchmarks.baselines import paper_numpy, peers
from benchmarks.isolation import isolated, peak_megabytes, show


def seconds(function, repeat=1):
    return float(np.median(timeit.repeat(function, number=1, repeat=repeat)))


def one_gradient(n):
    import jax

    import jaxmfgp as mf

    jax.config.update("jax_enable_x64", True)
    (x, z), scales = cases.park(n, 5, 0).levels[0], np.full(4, 0.5)
    matrix = np.asfortranarray(paper_numpy.correlation(x, x, scales) + 0.1 * np.eye(n))
    program = jax.jit(jax.value_and_grad(mf.likelihoods.profile, (0, 1)))
    ours = seconds(lambda: jax.block_until_ready(program(scales, 0.1, x, z)), 11)
    floor = seconds(lambda: lapack.dpotri(lapack.dpotrf(matrix, lower=1)[0], 1, 1), 11)
    target, point = objective_of_a_fit(x, z)
    in_fit = seconds(partial(target.at, point), 11)
    return {"potrf_potri": floor, "in_a_fit": in_fit / floor, "public": ours / floor}


def objective_of_a_fit(x, z):
    """The function that a fit's search evaluates, ready to run, and its first point."""
    import jaxmfgp as mf

    given = mf.Params(np.full(4, 0.5), 1.0, 0.1, [0.0])
    description = mf.Model.from_params([(x, z)], [given])._state.top.description  # noqa: SLF001
    task = description.estimator.task(description.problem(plugin=True), np.random.default_rng(0))
    (target := task.target(len(x))).prepare()
    return target, task.encode([task.spaces[0].guess])


def gradient():
    for n in (1000, 2526):
        for threads in (1, 2):
            show(
                f"gradient, {n} rows, {threads} threads", isolated(one_gradient, n, threads=threads)
            )


def our_predictions(preset):
    import jaxmfgp as mf

    model = mf.fit(cases.park(600, 40, 0).levels, preset=preset)
    x = np.random.default_rng(0).random((10**6, 4))
    after_fit = peak_megabytes()
    model.predict(x[:100]), model.predict_mean(x[:100])
    result = {
        f"us_per_row_of_{n}": seconds(partial(model.predict, x[:n])) / n * 1e6
        for n in (10**5, 10**6)
    }
    mean_only = seconds(partial(model.predict_mean, x[: 10**5])) * 10
    return {**result, "us_per_row_mean_only": mean_only, "extra_mb": peak_megabytes() - after_fit}


def smt_predictions():
    case = cases.park(600, 40, 0)
    return {"us_per_row": seconds(partial(peers.smt_mfk(case.levels), case.x_test), 3) * 100}


def prediction():
    for preset in (None, "auto"):
        show(f"prediction, jaxmfgp, preset={preset}", isolated(our_predictions, preset))
    show("prediction, SMT", isolated(smt_predictions))


def our_batch(options):
    import jaxmfgp as mf

    designs = [cases.sine(100, 10, seed).levels for seed in range(100)]
    return {"seconds": seconds(partial(mf.fit_batch, designs, **options))}


def numpy_loop(count):
    designs = [cases.sine(100, 10, seed).levels for seed in range(count)]
    total = seconds(lambda: [paper_numpy.fit_recursive(*low, *high) for low, high in designs])
    return {"seconds_per_100": total * 100 / count}


def batch():
    for name, options in {"plain": {"preset": None}, "paper preset": {"preset": "paper"}}.items():
        times = [isolated(our_batch, options)["seconds"] for _ in range(3)]
        show(f"batch of 100, {name}", {"seconds": np.median(times)})
    show("NumPy loop, timed on 15", isolated(numpy_loop, 15, threads=1))


def one_size(n, d):
    import jaxmfgp as mf

    rng = np.random.default_rng(0)
    inputs = [rng.random((rows, d)) for rows in (n, 30)]
    levels = [
        (x, np.sin(4 * x.mean(1) + k) + rng.normal(0, 0.05, len(x))) for k, x in enumerate(inputs)
    ]
    fit, start = partial(mf.fit, preset=None), time.perf_counter()
    fit(levels)
    return {"first": time.perf_counter() - start, "warm": seconds(partial(fit, levels))}


def growth():
    for n, d in [(250, 4), (1000, 4), (2000, 4), (250, 16)]:
        show(f"{n}/30 rows, {d} inputs", isolated(one_size, n, d))


def main():
    parts = {part.__name__: part for part in (gradient, prediction, batch, growth)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    for name in parser.parse_args().parts:
        parts[name]()


if __name__ == "__main__":
    main()
