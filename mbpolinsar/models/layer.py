"""What a scattering layer must provide, and how a density becomes a coherence."""

import warnings
from abc import abstractmethod
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from mbpolinsar.errors import DataWarning, InputError
from mbpolinsar.models import quadrature
from mbpolinsar.models.geometry import Geometry
from mbpolinsar.models.parameters import Model, parameter
from mbpolinsar.numerics.split import Real, Split, phasor

_THINNEST = 1e-3  # m; lets a density divide by the height


class Layer(Model):
    """Scatterers standing on the ground, at z = 0."""

    @abstractmethod
    def coherence(self, kz: Real, geometry: Geometry) -> Complex[Array, "..."]:
        """int F(z) exp(i kz z) dz / int F(z) dz, kz in rad/m (Alonso-Gonzalez eq. 5)."""


class Surface(Layer):
    """An impenetrable surface, F(z) = delta(z) (Alonso-Gonzalez eq. 21)."""

    def coherence(self, kz: Real, geometry: Geometry) -> Complex[Array, "..."]:
        return Split.of(jnp.ones(jnp.shape(kz))).complex()


def _definer(cls: type, method: str) -> int:
    """How far up the class's ancestry `method` was written."""
    return next(step for step, parent in enumerate(cls.__mro__) if method in vars(parent))


class Profile(Layer):
    """A layer `height` metres thick. Subclass it and write `density`, or `coherence`, or both."""

    height: Real = parameter(
        20.0, 0.0, 70.0, "m", "height of the layer above the ground", starts=12
    )

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        step = _definer(cls, "coherence")
        parent = cls.__mro__[step]
        reshaped = min(_definer(cls, "density"), _definer(cls, "base")) < step
        if not reshaped or vars(parent)["coherence"] is Profile.coherence:
            return
        if "density" in vars(parent):  # its closed form is the integral of that other density
            cls.coherence = Profile.coherence  # type: ignore[method-assign]
        else:
            message = (
                f"{cls.__name__} is fitted by the `coherence` of {parent.__name__}, which may not "
                "follow its own `density` or `base`. Write its `coherence` too."
            )
            warnings.warn(message, DataWarning, stacklevel=2)

    def density(self, z: Float[Array, "..."], geometry: Geometry) -> Float[Array, "..."]:
        """Backscattered power, in any scale, at `z` metres above the ground, base < z < height."""
        raise InputError(f"{type(self).__name__} needs a `density` or a `coherence` method.")

    def base(self) -> Real:
        """Height (m) below which the density is zero; keeps a step out of the quadrature."""
        return 0.0

    def panels(self) -> int:
        """Number of equal pieces on each of which the density is close to a cubic."""
        return 8

    def has_density(self) -> bool:
        """False for a profile given by its coherence alone."""
        return type(self).density is not Profile.density

    def coherence(self, kz: Real, geometry: Geometry) -> Complex[Array, "..."]:
        return self._integrate(kz, geometry, None)

    def damped_coherence(
        self, kz: Real, geometry: Geometry, damping: Real
    ) -> Complex[Array, "..."]:
        """The coherence when scatterers at z keep only exp(-damping z / height) of theirs."""
        if self.has_density():
            own = type(self).coherence is not Profile.coherence
            if own and _definer(type(self), "coherence") < _definer(type(self), "density"):
                message = (
                    f"Canopy motion integrates the `density` that {type(self).__name__} inherits, "
                    "and ignores its `coherence`. Write its `density` too."
                )
                warnings.warn(message, DataWarning, stacklevel=2)
            return self._integrate(kz, geometry, damping)
        # exp(i kz z) exp(-q z) is the same integral at the complex wavenumber kz + i q.
        return self.coherence(kz + 1j * damping / jnp.maximum(self.height, _THINNEST), geometry)

    def _depth(self) -> Float[Array, "..."]:
        return jnp.subtract(self.height, self.base())

    def _integrate(
        self, kz: Real, geometry: Geometry, damping: Real | None
    ) -> Complex[Array, "..."]:
        rank = max(
            jnp.ndim(leaf) for leaf in jax.tree.leaves((self.values(), kz, geometry, damping))
        )
        position = quadrature.nodes(self.panels(), rank)
        lift = jax.lax.stop_gradient(jnp.maximum(_THINNEST - self.height, 0.0))
        sampled = self.replace(height=self.height + lift)
        z = position * sampled._depth() + sampled.base()
        density = sampled.density(z, geometry) * jnp.ones_like(z)
        density = density / jnp.maximum(quadrature.mean(density), 1e-18)
        below = phasor(kz * self.base())
        if damping is None:
            return (quadrature.fourier_mean(density, kz * self._depth()) * below).complex()
        rate = jnp.divide(damping, sampled.height)
        integral = quadrature.fourier_mean(density, kz * self._depth(), rate * sampled._depth())
        return (integral * below * jnp.exp(-rate * sampled.base())).complex()
