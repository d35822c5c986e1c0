"""The coherence of any layer model as seen from a mast, where phase is not linear in height.

In the far field kz is a constant. A few metres from the antenna it grows towards the top of the
plants, which left alone overstates their height by several per cent.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mbpolinsar.models.geometry import Geometry
from mbpolinsar.models.mast import Mast
from mbpolinsar.models.two_layer import TwoLayer
from mbpolinsar.numerics.split import Split, phasor

# What is left of exp(i phase) after its chord across the layer is interpolated by a few harmonics,
# and the integral of each of those is the layer's own coherence at a shifted kz.
_NODES = (1 - np.cos(np.linspace(0, np.pi, 5))) / 2
_HARMONICS = 1.5 * np.arange(-2, 3)
_TO_HARMONICS = np.linalg.inv(np.exp(1j * np.outer(_NODES, _HARMONICS)))
_THINNEST = 0.01  # m


def near_field_coherences(
    layers: TwoLayer, mast: Mast, wavenumber: Float[Array, "point band cell"], geometry: Geometry
) -> tuple[Split, Split]:
    """Ground and volume coherences (pair, band, cell) of the positions i < j, at exact ranges.

    They are averaged over the two-way wavenumbers (rad/m) of each band's points. The mast's
    fields may have a cell axis, last.
    """
    first, second = (i.reshape(-1, 1, 1) for i in np.triu_indices(len(mast.elevation), 1))
    mast = mast._replace(elevation=mast.elevation.reshape(len(mast.elevation), -1))
    height = jnp.maximum(layers.volume.height, _THINNEST)
    nodes, harmonics = (jnp.asarray(a.reshape(-1, 1, 1, 1, 1)) for a in (_NODES, _HARMONICS))
    z = layers.ground_height + nodes * height
    phase = wavenumber * (mast.excess_range(z, second) - mast.excess_range(z, first))
    chord = phase[-1] - phase[0]
    rest = phasor(phase - chord * nodes)
    weights = (Split.of(_TO_HARMONICS[..., None, None, None, None]) * rest[None]).sum(1)
    kz = (chord + harmonics) / height
    ground, volume = (
        (weights * Split.of(coherence)).sum((0, 2)) / len(wavenumber)
        for coherence in layers.replace(ground_height=0.0).layer_coherences(kz, geometry)
    )
    return ground, volume
