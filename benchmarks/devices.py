"""The same work on the CPU and on JAX's default device, such as a GPU: times, and equal answers."""

import argparse
import time
import warnings

import jax
import numpy as np

import jaxmfgp as mf
from benchmarks import cases
from benchmarks.isolation import show


def fit_and_predict(rows, **options):
    case = cases.park(rows, 20, 0)
    return lambda: mf.fit(case.levels, **{"preset": None} | options).predict(case.x_test).mean


def batch():
    designs = [cases.sine(100, 10, seed).levels for seed in range(32)]
    return [model.predict([0.5]).mean for model in mf.fit_batch(designs, preset=None)]


def timed(work, device):
    with jax.default_device(device):
        start = time.perf_counter()
        return np.asarray(work()), time.perf_counter() - start


def main():
    argparse.ArgumentParser(description=__doc__).parse_args()
    warnings.simplefilter("ignore")
    tasks = {
        "150 rows": fit_and_predict(150),
        "150 rows, preset": fit_and_predict(150, preset="auto"),
        "2000 rows": fit_and_predict(2000),
        "50,000 rows, inducing": fit_and_predict(50_000, approximation="inducing"),
        "50,000 rows, neighbours": fit_and_predict(50_000, approximation="vecchia"),
        "batch of 32": batch,
    }
    for name, work in tasks.items():
        answers = []
        for device in dict.fromkeys([jax.devices("cpu")[0], jax.devices()[0]]):
            (_, first), (answer, warm) = timed(work, device), timed(work, device)
            answers.append(answer)
            gap = np.abs(answer - answers[0]).max() / answers[0].std()
            show(f"{name}, {device.device_kind}", {"first": first, "warm": warm, "gap": gap})


if __name__ == "__main__":
    main()
