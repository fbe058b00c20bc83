"""A little of everything that leans on another library, for the oldest versions that we admit."""

import sys
import tempfile
from pathlib import Path

import jax
import numpy as np

import jaxmfgp as mf

sine = mf.problems.sine
levels, test = sine.sample((80, 10)), sine.test_set(200)
for options in ({}, {"preset": "auto"}, {"approximation": "inducing"}):
    model = mf.fit(levels, **options)
    assert mf.metrics.q2(test.truth, model.predict(test.x).mean) > 0.9, options
assert mf.fit([sine.sample((6000, 10))[0]]).params[0].noise_variance < 0.1  # through optax
with tempfile.TemporaryDirectory() as folder:
    model.save(path := Path(folder, "model.npz"))
    assert str(mf.load(path)) == str(model)
assert 0 <= mf.suggest(model, bounds=[(0, 2)], costs=(1, 10)).x[0] <= 2
with jax.enable_x64(True):
    optima = mf.multistart(lambda p: ((p - 1) ** 2).sum(), np.zeros((2, 2)), bounds=[(-2, 2)] * 2)
    assert np.allclose(optima.x, 1, atol=1e-4)
print(f"The smoke test passed on JAX {jax.__version__} and Python {sys.version.split()[0]}.")
