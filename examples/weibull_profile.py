"""Add a vertical profile from outside the package, then simulate, fit and plot it."""

import jax.numpy as jnp
import numpy as np

from mbpolinsar import fit
from mbpolinsar.models import Profile, TwoLayer, parameter
from mbpolinsar.plot import plot_profile, plot_result
from mbpolinsar.simulate import simulate


class Weibull(Profile):
    """Power is Weibull-distributed in depth below the top of the canopy."""

    depth: float = parameter(0.35, 0.1, 0.8, "1", "Weibull scale over height")
    shape: float = parameter(2.0, 1.0, 4.0, "1", "Weibull shape", free=False)

    def density(self, z, geometry):
        below_top = (1 - z / self.height) / self.depth
        return below_top ** (self.shape - 1) * jnp.exp(-(below_top**self.shape))


forest = TwoLayer(
    Weibull(height=np.linspace(12, 30, 96)), ground_height=np.linspace(-3, 3, 72)[:, None]
)
stack = simulate(forest, kz=[0.0, 0.06, -0.13, 0.22], incidence=0.7, shape=(72, 96))
result = fit(stack, model=Weibull(), method="two-layer", window="11x11", stride="3x3")

rmse = np.sqrt(np.mean((result.height - result.true_height) ** 2))
print(f"Height RMSE {rmse:.2f} m; median depth {result.depth.median():.3f} (true 0.350)")
plot_profile(Weibull(), Weibull(depth=0.6, shape=3.0)).savefig("weibull-profile.png")
plot_result(result).savefig("weibull-result.png")
