"""Calibrate a simulator's parameters to measurements, with the surrogate inside BlackJAX."""

import blackjax
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax.scipy.stats import multivariate_normal

import jaxmfgp as mf

# The simulator's inputs: the time, and then the two parameters to calibrate.
BOUNDS = np.array([(0.0, 3.0), (0.5, 1.5), (0.5, 1.5)])
TRUE, NOISE_SD = np.array([1.2, 0.8]), 0.02


def temperature(x, steps):
    """Of a part that is heated, and cools to the air and by radiation, after so many time steps."""
    time, power, cooling = x.T
    value = np.zeros(len(x))
    for _ in range(steps):
        value += time / steps * (power - cooling * value - 0.1 * value**4)
    return value


x_low, x_high = mf.designs.nested([75, 14], BOUNDS)
model = mf.fit([(x_low, temperature(x_low, 6)), (x_high, temperature(x_high, 1000))])

times = np.linspace(0.3, 2.8, 8)
measured = np.random.default_rng(0).normal(temperature(np.c_[times, [TRUE] * 8], 1000), NOISE_SD)
posterior, (lower, upper) = model.posterior, BOUNDS[1:].T


def to_parameters(u):
    """The sampler moves freely in u, and this keeps the parameters where the simulator was run."""
    return lower + (upper - lower) * jax.nn.sigmoid(u)


def log_density(u):
    mean, covariance = posterior.moments(jnp.c_[times, jnp.tile(to_parameters(u), (8, 1))])
    # The surrogate's own covariance is added to the noise, so its errors widen the answer.
    fit = multivariate_normal.logpdf(measured, mean, covariance + NOISE_SD**2 * jnp.eye(8))
    uniform_prior = jnp.sum(jax.nn.log_sigmoid(u) + jax.nn.log_sigmoid(-u))
    return fit + uniform_prior


with jax.enable_x64():
    first_key, second_key = jax.random.split(jax.random.key(0))
    warm_up = blackjax.window_adaptation(blackjax.nuts, log_density, is_mass_matrix_diagonal=False)
    (state, tuned), _ = warm_up.run(first_key, jnp.zeros(2), num_steps=150)
    step = blackjax.nuts(log_density, **tuned).step

    def one_draw(state, key):
        state, _ = step(key, state)
        return state, to_parameters(state.position)

    draws = np.asarray(jax.lax.scan(one_draw, state, jax.random.split(second_key, 500))[1])

for name, values, true in zip(("power", "cooling"), draws.T, TRUE, strict=True):
    print(f"{name}: {values.mean():.2f} +- {values.std():.2f}; the true value is {true}")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
left.plot(*draws.T, ".", alpha=0.4, label="draws")
left.plot(*TRUE, "k*", markersize=14, label="truth")
left.set(xlabel="power", ylabel="cooling")
left.legend()
grid = np.linspace(0, 3, 60)
for draw in draws[::20]:
    right.plot(grid, model.predict_mean(np.c_[grid, [draw] * 60]), color="C0", alpha=0.2)
right.errorbar(times, measured, 2 * NOISE_SD, fmt="ko", label="measured")
right.set(xlabel="time", ylabel="temperature")
right.legend()
figure.savefig("calibration.png", dpi=90)
