"""How long `jaxmfgp campaign status` takes, as a whole process, on a campaign of many runs."""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import jaxmfgp as mf


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=10_000)
    x = np.random.default_rng(0).random((parser.parse_args().runs, 6))
    with tempfile.TemporaryDirectory() as folder:
        campaign = mf.Campaign(folder, bounds=[(0, 1)] * 6, costs=(1, 10), budget=1e6)
        campaign.add(x, np.full(len(x), np.nan), level=np.arange(len(x)) % 10 // 9)
        for run in campaign.runs:  # so that each has two events, as if it were asked and told
            campaign.tell(run, run.x.sum(), cost=1 + 9 * run.level)
        seconds = []
        for _ in range(5):
            start = time.perf_counter()
            command = [sys.executable, "-m", "jaxmfgp", "campaign", "status", folder]
            subprocess.run(command, check=True, capture_output=True)
            seconds.append(time.perf_counter() - start)
        megabytes = Path(folder, "campaign.sqlite").stat().st_size / 1e6
    print(f"{len(x)} runs, {megabytes:.1f} MB: median {np.median(seconds):.2f} s")


if __name__ == "__main__":
    main()
