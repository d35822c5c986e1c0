"""Choose four tracks that measure a range of forests best, by descending the Cramer-Rao bound."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

from mbpolinsar.invert import cramer_rao
from mbpolinsar.models import Geometry, RangeDecorrelation, ThermalNoise, TwoLayer
from mbpolinsar.simulate import T_GROUND, T_VOLUME
from mbpolinsar.solve.descent import descend

HEIGHTS = np.array([8.0, 16.0, 24.0, 32.0])
# Range decorrelation is the price of a long baseline.
model = TwoLayer(decorrelation=(ThermalNoise(0.01), RangeDecorrelation(3.0)))


def height_std(baselines, height):
    kz = jnp.append(0.0, baselines)
    forest = model.replace(height=height)
    return cramer_rao(forest, kz, Geometry(0.7), T_GROUND, T_VOLUME, looks=100)["height"]


def mean_relative_std(baselines):
    return jnp.mean(jax.vmap(height_std, (None, 0))(baselines, HEIGHTS) / HEIGHTS)


start = np.array([0.03, 0.06, 0.10])
optimiser = optax.adam(optax.cosine_decay_schedule(0.03, 200))
best = descend(mean_relative_std, start, optimiser, bounds=(0.01, 0.4), max_steps=200)
for title, baselines, cost in (("start", start, best.history[0]), ("best", best.x, best.cost)):
    kz = ", ".join(f"{value:.3f}" for value in np.sort(baselines))
    print(f"{title}: kz = 0, {kz} rad/m bounds the height to {cost:.1%} on average")
print("The bound is local: check that the shortest baseline's ambiguity exceeds the tallest tree.")
