"""CI's campaign on XFOIL: `xvfb-run -a python -P tests/airfoil.py docs/examples/airfoil`."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import jaxmfgp as mf

with tempfile.TemporaryDirectory() as scratch:
    file = shutil.copytree(sys.argv[1], Path(scratch, "example")) / "airfoil.toml"
    file.write_text(file.read_text().replace("budget = 120", "budget = 70"))
    for action in ("run", "report"):
        command = [sys.executable, "-m", "jaxmfgp", "campaign", action, str(file)]
        subprocess.run(command, check=True, timeout=900, cwd=scratch)
    campaign = mf.Campaign.open(file.with_suffix(""))
    done = [run for run in campaign.runs if run.status == "done"]
    assert 65 <= campaign.spent <= 70 and {run.level for run in done} == {0, 1}
    assert any(run.origin == "search" for run in done)
    assert max(run.outputs["lift_to_drag"] for run in done) > 100
    assert file.with_suffix("").joinpath("report.html").stat().st_size
