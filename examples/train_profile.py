"""Train a small network's profile through the fit, so that the heights match known ones.

The simulated stands have tapering crowns, which an exponential profile reads too low. Each step
differentiates the fitted heights with respect to the network's weights.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

from mbpolinsar.invert import fit_covariance
from mbpolinsar.models import Profile, TaperedCrown, TwoLayer
from mbpolinsar.simulate import simulate_covariance

KZ, INCIDENCE, LOOKS = np.array([0.0, 0.05, -0.09, 0.17]), 0.7, 200


class Learned(Profile):
    """The network gives the logarithm of the density against relative height."""

    network: eqx.nn.MLP = eqx.field(kw_only=True)

    def density(self, z, geometry):
        level = 4 * z / self.height - 2
        return jnp.exp(jax.vmap(self.network)(level.ravel()).reshape(level.shape))


def stands(seed):
    heights = np.random.default_rng(seed).uniform(12, 32, 32)
    truth = TwoLayer(TaperedCrown(heights, extinction=0.2, taper=1.0))
    return simulate_covariance(truth, KZ, INCIDENCE, LOOKS, seed=seed), heights


@eqx.filter_jit
@eqx.filter_value_and_grad
def mean_square_error(network, covariance, known):
    found = fit_covariance(covariance, KZ, INCIDENCE, LOOKS, model=Learned(network=network))
    return jnp.mean((found.values["height"] - known) ** 2)


network = eqx.nn.MLP("scalar", "scalar", 8, 1, activation=jnp.tanh, key=jax.random.key(0))
optimiser = optax.adam(0.03)
state = optimiser.init(eqx.filter(network, eqx.is_array))
training, unseen = stands(0), stands(1)

before = mean_square_error(network, *unseen)[0] ** 0.5
for _ in range(150):
    gradient = mean_square_error(network, *training)[1]
    change, state = optimiser.update(gradient, state)
    network = eqx.apply_updates(network, change)
after = mean_square_error(network, *unseen)[0] ** 0.5
print(f"Height RMSE on unseen stands: {before:.2f} m before training, {after:.2f} m after")
