"""One run of XFOIL, on as many panels as the argument says, at the point in inputs.json."""

import json
import subprocess
import sys
from pathlib import Path

point = json.loads(Path("inputs.json").read_text())
keys = [
    "NACA {camber}{position}{thickness:02}".format(**point),
    *["PPAR", f"N {sys.argv[1]}", "", ""],  # the panels
    *["OPER", "VISC 1e6", "ITER 100"],  # with a boundary layer, at this Reynolds number
    *["PACC", "polar.txt", ""],  # where converged results go
    *[f"ALFA {point['angle']}", "", "QUIT", ""],
]
subprocess.run(["xfoil"], input="\n".join(keys), text=True, stdout=sys.stderr, check=True)

last_row = Path("polar.txt").read_text().splitlines()[-1]
if "---" in last_row:
    sys.exit("XFOIL did not converge")
_, lift, drag, _, moment, *_ = map(float, last_row.split())
print(json.dumps({"lift_to_drag": lift / drag, "moment": moment}))
