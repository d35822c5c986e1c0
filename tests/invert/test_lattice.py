"""Starting from the nodes of a lattice saves work, and changes no answer."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mbpolinsar
from mbpolinsar.invert import fit_covariance
from mbpolinsar.invert.neighbours import Lattice
from mbpolinsar.models import TwoLayer
from mbpolinsar.pipeline import open_scene
from mbpolinsar.pipeline.grid import Box
from mbpolinsar.recipe import Recipe
from mbpolinsar.simulate import simulate
from tests.invert.reference import FOUR, INCIDENCE
from tests.pipeline.helpers import unfolded

ROW, COLUMN = np.indices((60, 70))


@pytest.fixture(scope="module")
def stack():
    """Stands of 12 and 27 m, a clearing, and a cliff in the terrain."""
    height = np.where(COLUMN < 33, 12.0, 27.0) * (np.hypot(ROW - 40, COLUMN - 50) > 11)
    model = TwoLayer().replace(height=height, ground_height=0.08 * COLUMN - 7.0 * (ROW < 18))
    forest = simulate(model, FOUR, INCIDENCE, ROW.shape)
    return forest.assign(dem=(("azimuth", "range"), 90 + 0.01 * ROW * COLUMN))


def test_two_layer_finds_what_a_search_in_every_cell_finds(stack):
    found = mbpolinsar.fit(stack, method="two-layer", window=10)
    matrices = unfolded(open_scene(stack, window=10).tile())
    searched = fit_covariance(matrices, FOUR, INCIDENCE, found.looks.values)
    for name in ("height", "ground_height"):
        apart = np.abs(found[name].values - searched.values[name])
        assert np.mean(apart < 0.1 * searched.std[name]) > 0.99


@pytest.mark.slow
def test_auto_finds_what_it_finds_without_guesses(stack, monkeypatch):
    shares, guess = [], Lattice.guess

    def withheld(*arguments):
        starts = guess(*arguments)
        shares.extend(np.isfinite(starts[0]))
        return starts * np.nan

    found = mbpolinsar.fit(stack, window=10)
    monkeypatch.setattr(Lattice, "guess", withheld)
    searched = mbpolinsar.fit(stack, window=10)
    assert 0.3 < np.mean(shares) < 0.9  # none is offered at the edges, nor in the clearing
    for name in ("height", "ground_height"):
        assert (abs(found[name] - searched[name]) < 0.5 * searched[f"{name}_std"]).mean() > 0.98


@settings(max_examples=10)
@given(top=st.integers(0, 25), left=st.integers(0, 25))
def test_nodes_read_alone_equal_those_of_the_whole_halo(stack, top, left):
    scene, box, halo = open_scene(stack, window=12, stride=2), Box(top, left, 7, 8), (5, 5)
    piece, outer = scene.piece(box.grown((7, 7))), box.grown(halo)
    sparse = replace(scene.tiler, halo=halo, lattice=(3, 3)).for_method(piece, box).nodes
    dense = Lattice.of(scene.tiler.tile(scene.piece(outer), outer), scene.recipe)[1]
    assert sparse.origin == dense.origin
    shared = np.arange(np.prod(sparse.shape)).reshape(sparse.shape)[
        : dense.shape[0], : dense.shape[1]
    ]
    for ours, theirs in zip(
        *((*tile.cells, tile.dem, tile.dem_rise) for tile in (sparse, dense)), strict=True
    ):
        np.testing.assert_allclose(ours[..., shared.ravel()], theirs, atol=1e-5)


def test_a_guess_is_the_plane_between_nodes_that_agree(stack):
    tile, recipe = open_scene(stack, window=10).tile(), Recipe.of({"window": 10})
    lattice, plane = Lattice(recipe, tile.shape, (0, 0)), 0.1 * ROW - 0.2 * COLUMN
    terrain = plane[::5, ::5].copy()
    terrain[2, 2], terrain[8, 8] = 30.0, np.nan
    guess = lattice.guess({"ground_height": terrain}, np.arange(plane.size), tile).reshape(
        ROW.shape
    )
    for node in (10, 40):
        plane[node - 4 : node + 5, node - 4 : node + 5] = np.nan
    plane[10, 10] = 30.0
    np.testing.assert_allclose(guess[:56, :66], plane[:56, :66], atol=1e-5)
