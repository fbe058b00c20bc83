"""A field of outputs: a damped oscillator's response at 300 times."""

import matplotlib.pyplot as plt
import numpy as np

import jaxmfgp as mf
from jaxmfgp import plots

rng, times = np.random.default_rng(0), np.linspace(0, 10, 300)
bounds = [(1.5, 2.0), (0.1, 0.4)]  # frequency and damping


def response(x, level):
    """The cheap model rings too long, and lacks the static offset."""
    frequency, damping = x.T[:, :, None]
    decay = np.exp(-damping * times * (1 if level else 0.8))
    return decay * np.cos(frequency * times) + level * 0.3 * (1 - decay)


inputs = [mf.designs.maximin_lhs(n, bounds, seed=rng) for n in (75, 14)]
levels = [(x, rng.normal(response(x, level), 0.001)) for level, x in enumerate(inputs)]
model = mf.fit(levels, n_components=8)
print(str(model).splitlines()[0])

new = mf.designs.lhs(200, bounds, seed=rng)
p, truth = model.predict(new), response(new, 1)
print(f"RMS error {np.sqrt(np.mean((p.mean - truth) ** 2)):.4f}")
print(f"The 95% band holds {mf.metrics.coverage(truth, p.mean, p.variance):.0%} of the truth")

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.8), layout="constrained")
plots.curves(model, at=new[0], positions=times, ax=left).set_xlabel("time")
right.plot(times, (model.sample(new[:1], 12)[:, 0] - p.mean[0]).T, color="C1", linewidth=0.6)
right.plot(times, truth[0] - p.mean[0], color="black")
right.set(xlabel="time", ylabel="12 samples and the truth, less the mean")
figure.savefig("field.png", dpi=90)
