"""The paper preset's log-likelihood beside the NumPy baseline's, on small designs."""

import numpy as np

import jaxmfgp as mf
from benchmarks import cases
from benchmarks.baselines import paper_numpy


def main():
    for name, sizes in (("sine", (100, 10)), ("park", (150, 20)), ("park", (80, 20))):
        designs = [getattr(cases, name)(*sizes, seed).levels for seed in range(10)]
        for method in ("recursive", "coupled"):
            baseline = getattr(paper_numpy, f"fit_{method}")
            ours = [mf.fit(d, preset="paper", method=method).log_likelihood for d in designs]
            gaps = np.array(ours) - [baseline(*low, *high).log_likelihood for low, high in designs]
            print(
                f"{name} {sizes} {method}: {(gaps > -0.1).sum()} of 10; {gaps.round(2)}", flush=True
            )


if __name__ == "__main__":
    main()
