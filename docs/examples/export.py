"""Ship a fitted model to a process that has JAX, but not jaxmfgp."""

import subprocess
import sys
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxmfgp as mf

model = mf.fit(mf.problems.sine.sample((80, 10), seed=1))
posterior = model.posterior


@jax.jit
def surrogate(x):
    return posterior.mean(x), posterior.variance(x) ** 0.5


with jax.enable_x64():
    # "rows" stays symbolic, so the one file serves any number of points with one input.
    points = jax.ShapeDtypeStruct(jax.export.symbolic_shape("rows, 1"), np.float64)
    Path("surrogate.bin").write_bytes(jax.export.export(surrogate)(points).serialize())

# All that the other process needs. Its second line makes any import of jaxmfgp fail.
OTHER_PROCESS = """
import sys
sys.modules["jaxmfgp"] = None

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)
with open("surrogate.bin", "rb") as file:
    surrogate = jax.export.deserialize(bytearray(file.read()))
print("At one point:", *surrogate.call(np.array([[0.4]])))
np.save("results.npy", surrogate.call(np.linspace(0, 2, 200)[:, None]))
"""
subprocess.run([sys.executable, "-c", OTHER_PROCESS], check=True)

grid = np.linspace(0, 2, 200)
shipped, p = np.load("results.npy"), model.predict(grid)
print(f"The largest difference from model.predict: {np.abs(shipped - [p.mean, p.sd]).max():.0e}")

mean, sd = shipped
plt.figure(figsize=(6.4, 3.2), layout="constrained")
plt.fill_between(grid, mean - 1.96 * sd, mean + 1.96 * sd, alpha=0.25, linewidth=0)
plt.plot(grid, mean, label="from the other process")
plt.plot(grid[::8], p.mean[::8], "k.", label="from model.predict")
plt.legend()
plt.savefig("export.png", dpi=90)
