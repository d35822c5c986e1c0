"""A phase offset, a ramp and a smooth screen per track, and their removal."""

from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Array, Complex, Float
from scipy.ndimage import map_coordinates

from mbpolinsar.invert.method import Cells

Position = Float[np.ndarray, "2 *cells"]

UNSETTLED = (
    "the calibration of the scene stopped without converging, so heights may be off throughout. "
    "Check kz and the flattening with `info`."
)


class PhaseErrors(NamedTuple):
    """Track i's samples carry exp(1j * (offsets[i] + ramps[i] @ position)), in radians.

    A position is (azimuth, range), each running from -0.5 to 0.5 across the image. A `screen`
    comes on top: it is given at the positions `screen_axes`, and interpolated between them.
    """

    offsets: Float[np.ndarray, " track"]
    ramps: Float[np.ndarray, "track 2"]
    screen: Float[np.ndarray, "track azimuth range"] | None = None
    screen_axes: tuple[Float[np.ndarray, " azimuth"], Float[np.ndarray, " range"]] | None = None

    def at(self, position: Position) -> Float[np.ndarray, "track *cells"]:
        """Each track's phase error at these positions."""
        planes = np.tensordot(np.c_[self.offsets, self.ramps], plane_terms(position), 1)
        if self.screen is None or self.screen_axes is None:
            return planes
        nodes = [
            np.interp(along, axis, np.arange(len(axis)))
            for along, axis in zip(position, self.screen_axes, strict=True)
        ]
        return planes + [
            map_coordinates(own, nodes, order=1, mode="nearest") for own in self.screen
        ]

    def hidden_terrain(self, kz: Float[np.ndarray, " track"]) -> float:
        """The standard deviation (m) of the terrain that these errors probably mimic.

        Their part along kz leaves no trace. It is taken to be as large as each part that does.
        """
        phases = self.at(np.reshape(np.meshgrid(*[np.linspace(-0.45, 0.45, 16)] * 2), (2, -1)))
        phasors = np.exp(1j * phases)
        phases, lever = np.angle(phasors * phasors.sum(0).conj()), kz - kz.mean()
        variance = np.mean((phases**2).sum(0)) / max(len(kz) - 2, 1)
        return float(np.sqrt(variance / (lever @ lever)))

    def remove(self, cells: Cells, position: Position) -> Cells:
        """The cells as they would be without the errors."""
        return without_phases(cells, self.at(position))

    def remove_from_slc(
        self, slc: Complex[np.ndarray, "track pol azimuth range"], position: Position
    ) -> Complex[np.ndarray, "track pol azimuth range"]:
        """The samples as they would be without the errors."""
        return slc * np.exp(-1j * self.at(position)).astype(slc.dtype)[:, None]


def without_phases(cells: Cells, phases: Float[np.ndarray, "track cell"]) -> Cells:
    """The cells with these phases (rad) taken out of each track."""
    folded = np.asarray(cells.covariance)
    blocks = folded.reshape(cells.tracks, cells.channels, cells.tracks, cells.channels, -1)
    turns = np.exp(1j * phases).astype(np.result_type(folded, np.complex64))
    corrected = np.empty_like(blocks)
    for track, own in enumerate(turns):
        # Turning C by w turns its folded form F into F Re(w) + F^T Im(w).
        turn = (own.conj() * turns)[:, None]
        transposed = np.moveaxis(blocks[:, :, track], 2, 0)
        corrected[track] = blocks[track] * turn.real + transposed * turn.imag
    return cells._replace(covariance=cast(Array, corrected.reshape(folded.shape)))


def plane_terms(position: Position) -> Float[np.ndarray, "3 *cells"]:
    """1, azimuth and range: what an offset and the two ramps multiply."""
    return np.concatenate([np.ones_like(position[:1]), position])
