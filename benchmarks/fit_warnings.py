"""How often the plain fit warns on each family of the arena, and what its checks cost."""

import argparse
import time
import warnings
from collections import Counter
from pathlib import Path

import jaxmfgp as mf
from benchmarks import families, measured
from jaxmfgp._model import batch


def timed(check, clock):
    def run(*arguments, **options):
        start = time.perf_counter()
        messages = list(check(*arguments, **options))
        clock["checks"] += time.perf_counter() - start
        return messages

    return run


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=["sine", "park", "clean"])
    parser.add_argument("--data", type=Path, help="the folder of the measured sets")
    parser.add_argument("--seeds", type=int, default=200)
    args, clock = parser.parse_args(), Counter()
    known = families.SIMULATED | (measured.arena(args.data) if args.data else {})
    batch.warnings_about = timed(batch.warnings_about, clock)
    for name in args.families:
        with warnings.catch_warnings(action="ignore"):
            mf.fit(known[name](0).levels, preset=None)  # compiles
        clock.clear()
        causes, warned = Counter(), 0
        for seed in range(args.seeds):
            levels, start = known[name](seed).levels, time.perf_counter()
            with warnings.catch_warnings(record=True, action="always") as caught:
                mf.fit(levels, preset=None)
            clock["fit"] += time.perf_counter() - start
            warned += bool(caught)
            causes.update(str(warning.message)[:72] for warning in caught)
        share = clock["checks"] / (clock["fit"] - clock["checks"])
        print(f"{name}: {warned} of {args.seeds} designs warn; the checks add {share:.1%}")
        for cause, count in causes.most_common(4):
            print(f"  {count}: {cause}", flush=True)


if __name__ == "__main__":
    main()
