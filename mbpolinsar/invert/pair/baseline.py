"""The two tracks, and the part of their aperture, that a single-baseline method works on."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from mbpolinsar.errors import InputError
from mbpolinsar.invert.method import Cells, Tile, Variable
from mbpolinsar.invert.pair.observed import ChannelChoice
from mbpolinsar.numerics.batches import lanes_of, map_cells
from mbpolinsar.numerics.compiling import compiled
from mbpolinsar.numerics.matrices import diagonal
from mbpolinsar.numerics.split import Split
from mbpolinsar.recipe import Recipe
from mbpolinsar.signal.covariance import Size, sample_covariance
from mbpolinsar.signal.ground import region_line
from mbpolinsar.signal.sublooks import (
    azimuth_sublooks,
    filter_reach,
    phase_centre_separation,
    sublook_width,
)
from mbpolinsar.signal.whitening import Whitening, pair_kz, track_pairs

_FAINTEST_SUBLOOK = 0.25  # of the full aperture's power; a fainter one lies outside the band


def _best_pair(cells: Cells) -> Int[Array, " cell"]:
    """The pair whose coherence region is longest and furthest from the origin.

    A single channel has no region; there the best coherence is the one that says most of height.
    """
    whitening = Whitening.of(cells.covariance, cells.tracks)
    line, points, _ = region_line(
        whitening.pairs(cells.covariance), whitening.identity()[:, :, None]
    )
    power = line.centre.power()
    if cells.channels == 1:
        merit = power * power * (1 - power)
    else:
        along = points.dot(line.direction)
        merit = (along.max(0) - along.min(0)) ** 2 * power
    usable = jnp.isfinite(merit) & (pair_kz(cells.kz) != 0)
    return jnp.where(usable, merit, -1.0).argmax(0)


def two_tracks(cells: Cells, tracks: Int[np.ndarray, "2 cell"]) -> Cells:
    """The cells with only the two tracks given for each."""
    index = (tracks[:, None] * cells.channels + np.arange(cells.channels)[:, None]).reshape(
        2 * cells.channels, -1
    )
    cell = np.arange(len(cells.looks))
    return cells._replace(
        covariance=np.asarray(cells.covariance)[index[:, None], index[None], cell],
        kz=np.asarray(cells.kz)[tracks, cell],
    )


def choose_tracks(cells: Cells, pair: tuple[int, int] | str | None) -> Int[np.ndarray, "2 cell"]:
    """The positions of each cell's two tracks: those of `pair`, or else the best."""
    if isinstance(pair, tuple) and max(pair) >= cells.tracks:
        raise InputError(
            f"pair = {pair[0]},{pair[1]}, but the stack's tracks are 0 to {cells.tracks - 1}."
        )
    if isinstance(pair, tuple) or cells.tracks == 2:
        tracks = np.array(pair if isinstance(pair, tuple) else (0, 1))
        return np.broadcast_to(tracks[:, None], (2, len(cells.looks)))
    best = map_cells(_best_pair, cells, size=lanes_of(cells.tracks))
    return np.stack(track_pairs(cells.tracks))[:, best]


def _sublook_width(recipe: Recipe) -> float:
    return sublook_width(recipe.sublooks or 1, recipe.sublook_overlap, recipe.azimuth_bandwidth)


def sublook_margin(recipe: Recipe) -> tuple[int, int] | None:
    """The samples around a tile that its sublooks need, as `Method.slc_margin`."""
    return None if recipe.sublooks is None else (filter_reach(_sublook_width(recipe)), 0)


def _averaged(slc: Array, wanted: Array, window: Size, stride: Size) -> Float[Array, "n n cell"]:
    valid = (slc != 0).any((0, 1))
    covariance = sample_covariance(Split.of(slc), valid, wanted, window, stride).covariance
    return covariance.reshape(*covariance.shape[:2], -1)


def _separation(per_cell: tuple[Cells, Array], channels: ChannelChoice) -> Float[Array, " cell"]:
    cells, full_power = per_cell
    volume, surface = channels.coherences(cells).complex()
    separation = phase_centre_separation(volume, surface, pair_kz(cells.kz)[0])
    bright = diagonal(cells.covariance).sum(0) > _FAINTEST_SUBLOOK * full_power
    return jnp.where(bright & jnp.isfinite(separation), separation, -jnp.inf)


def _widest_sublook(
    tile: Tile, recipe: Recipe, channels: ChannelChoice, tracks: Int[np.ndarray, "2 cell"]
) -> tuple[Cells, Int[np.ndarray, " cell"]]:
    """For each cell, the sublook that sets the channels' phase centres furthest apart."""
    if len(channels.names) < 2:
        raise InputError("Sublooks are chosen by comparing two channels; this stack has one.")
    if tile.slc is None or recipe.sublooks is None:
        raise InputError("Sublooks need single-look images, not covariances: remove `sublooks`.")
    width = _sublook_width(recipe)
    reach = filter_reach(width)
    band = recipe.sublook_overlap, recipe.azimuth_bandwidth, recipe.doppler_centroid
    sublooks = azimuth_sublooks(tile.slc, recipe.sublooks, *band)[..., reach:-reach, :]
    full = two_tracks(tile.cells, tracks)
    # A window shorter than the sublook's resolution still holds one look in azimuth.
    share = max(width / recipe.azimuth_bandwidth, 1 / recipe.window[0])
    best = full._replace(covariance=full.covariance * np.nan, looks=full.looks * share)
    chosen, widest = np.full(len(full.looks), -1, np.int8), np.full_like(full.looks, -np.inf)
    average = compiled(_averaged, ("window", "stride"))
    wanted = np.isfinite(full.covariance[0, 0]).reshape(tile.shape)
    for number, images in enumerate(sublooks):
        covariance = average(images, wanted, window=recipe.window, stride=recipe.stride)
        cells = two_tracks(tile.cells._replace(covariance=covariance), tracks)
        separation = map_cells(_separation, (cells, np.trace(full.covariance)), channels=channels)
        wider = separation > widest
        np.copyto(np.asarray(best.covariance), cells.covariance, where=wider)
        chosen[wider], widest[wider] = number, separation[wider]
    return best, chosen


def pair_cells(
    tile: Tile, recipe: Recipe, channels: ChannelChoice
) -> tuple[Cells, dict[str, Variable]]:
    """The tile's cells with two tracks each, and the variables that record the choices made."""
    tracks = choose_tracks(tile.cells, recipe.pair)
    variables = {}
    if tile.cells.tracks > 2 and not isinstance(recipe.pair, tuple):
        for name, values in zip(("first", "second"), tracks.astype(np.int16), strict=True):
            description = f"position of the {name} track of the baseline used, from 0"
            variables[f"{name}_track"] = Variable(values, "1", description)
    if recipe.sublooks is not None:
        cells, chosen = _widest_sublook(tile, recipe, channels, tracks)
        description = "the sublook used, from 0 at the lowest Doppler frequency; -1 for none"
        return cells, variables | {"sublook": Variable(chosen, "1", description)}
    whole = tile.cells.tracks == 2 and recipe.pair != (1, 0)
    return (tile.cells if whole else two_tracks(tile.cells, tracks)), variables


def pair_tile(tile: Tile, recipe: Recipe) -> tuple[Tile, dict[str, Variable]]:
    """The tile and its nodes with `pair_cells`, and the variables that record the choices made."""
    channels = ChannelChoice.of(tile.pol, recipe.volume_channel, recipe.ground_channel)
    cells, choices = pair_cells(tile, recipe, channels)
    nodes = tile.nodes and pair_tile(tile.nodes, recipe)[0]
    return replace(tile, cells=cells, nodes=nodes), choices
