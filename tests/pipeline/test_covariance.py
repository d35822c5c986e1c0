from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from mbpolinsar.errors import InputError
from mbpolinsar.pipeline import multilook, open_scene, tile_reader
from mbpolinsar.pipeline.grid import Box
from mbpolinsar.stack import stack_from_arrays
from tests.pipeline.helpers import PAULI, noise, noise_stack, reference_covariance, unfolded

sizes = st.tuples(st.integers(1, 6), st.integers(1, 6))


def holed():
    slc, mask = noise(2, 3, 24, 30), np.ones((24, 30), bool)
    valid = mask.copy()
    slc[1, :, :7, :8], valid[:7, :8] = 0, False
    slc[0, 1, 12, 12], valid[12, 12] = np.nan, False
    slc[0, 2, 15, 3], valid[15, 3] = np.inf, False
    slc[1, 0, 20, 9], valid[20, 9] = 1e30, False
    mask[18:, 22:], valid[18:, 22:] = False, False
    slc[1, 1, 10, 20] = 0
    return noise_stack(slc=slc, mask=mask), slc, valid


@settings(max_examples=8)
@given(window=sizes, stride=sizes)
def test_covariance_and_looks_match_a_cell_by_cell_sum(window, stride):
    stack, slc, valid = holed()
    tile = open_scene(stack, window=window, stride=stride, looks=np.prod(window)).tile()
    expected, count = reference_covariance(slc, valid, window, stride, PAULI)
    np.testing.assert_allclose(unfolded(tile), expected, atol=1e-5)
    np.testing.assert_allclose(tile.cells.looks.reshape(tile.shape), count, rtol=1e-6)


def test_stride_equal_to_window_is_plain_multilooking_in_the_stacks_own_channels():
    slc = noise(2, 2, 14, 11)
    tile = open_scene(noise_stack(pol=("HH", "HV"), slc=slc), window="4x3", stride="4x3").tile()
    k = slc.reshape(4, 14, 11)[:, :12, :9].reshape(4, 3, 4, 3, 3)
    expected = np.einsum("iaxry,jaxry->arij", k, k.conj()) / 12
    np.testing.assert_allclose(unfolded(tile), expected, atol=1e-5)


@pytest.mark.parametrize("amplitude", [1e-7, 1e7])
def test_any_amplitude(amplitude):
    slc = noise(2, 3, 24, 30)
    plain, scaled = (open_scene(noise_stack(slc=s), window=5) for s in (slc, slc * amplitude))
    assert scaled.looks == pytest.approx(plain.looks, rel=1e-3)
    np.testing.assert_allclose(
        unfolded(scaled.tile()) / amplitude**2, unfolded(plain.tile()), atol=1e-5
    )


def test_a_huge_sample_reaches_only_its_own_windows():
    slc = noise(2, 3, 24, 30)
    clean = unfolded(open_scene(noise_stack(slc=slc), window=5).tile())
    slc[0, 0, 10, 10] = 1e14
    changed = (unfolded(open_scene(noise_stack(slc=slc), window=5).tile()) != clean).any((2, 3))
    assert changed[8:13, 8:13].all()
    assert changed.sum() == 25


@pytest.mark.parametrize(("window", "stride"), [(5, 1), ((4, 7), (2, 3))])
def test_a_rectangle_is_bit_identical_to_the_same_cells_of_the_whole(window, stride):
    scene = open_scene(holed()[0], window=window, stride=stride)
    whole = unfolded(scene.tile())
    for part in (np.s_[3:4, 9:10], np.s_[5:, :7]):
        np.testing.assert_array_equal(unfolded(scene.tile(*part)), whole[part])
    with pytest.raises(InputError, match="within the output grid"):
        scene.tile(slice(50, 60))


def test_geometry_is_taken_at_the_centre_or_else_from_valid_samples():
    slc, kz = noise(2, 3, 8, 8), np.arange(128.0).reshape(2, 8, 8) ** 2
    slc[:, :, :3, :3], kz[:, :3, :3] = 0, 0
    scene = open_scene(stack_from_arrays(slc, kz, 0.7), window=4, stride=4)
    taken = scene.tile().cells.kz[1].reshape(2, 2)
    assert taken[1, 1] == pytest.approx(kz[1, 5:7, 5:7].mean())
    assert taken[0, 0] == pytest.approx(kz[1, :4, :4].sum() / 7)


@pytest.mark.parametrize(
    ("name", "layers", "expected"),
    [
        ("ground range", {}, 6),
        ("Slant range", {}, 6 / np.sin(0.7)),
        ("easting", {}, None),
        ("ground range", {"range_slope": 0.1}, None),
    ],
)
def test_ground_spacing_follows_a_declared_range_coordinate(name, layers, expected):
    metres = "range", 2.0 * np.arange(30), {"units": "m", "long_name": name}
    scene = open_scene(
        noise_stack(**layers).assign_coords(range=metres), window="4x3", stride="4x3"
    )
    spacing = scene.tile().ground_spacing
    assert spacing is None if expected is None else np.allclose(spacing, expected)


def test_a_sample_of_cells_spans_the_image():
    ground = np.add.outer(100 * np.arange(24.0), np.arange(30))
    tile, position = open_scene(noise_stack(ground_height=ground), window=5).sample(80)
    assert 60 <= position.shape[1] <= 80
    row, column = (position + 0.5) * np.array([[24], [30]]) - 0.5
    np.testing.assert_allclose(tile.maps["ground_height"], 100 * row + column, atol=1e-2)
    assert (position.min(1) < -0.4).all() and (position.max(1) > 0.4).all()


def test_multilook_gives_a_stack_with_the_same_cells():
    stack, slc, valid = holed()
    stack["ground_height"] = ("azimuth", "range"), np.arange(720.0).reshape(24, 30)
    averaged = multilook(stack, "4x3", looks=12)
    expected, count = reference_covariance(slc, valid, (4, 3), (4, 3))
    np.testing.assert_allclose(averaged.covariance, expected, atol=1e-5)
    np.testing.assert_array_equal(averaged.looks, count)
    direct = open_scene(stack, window="4x3", stride="4x3", looks=12).tile()
    again = open_scene(averaged)
    assert again.recipe.window == (1, 1)
    for ours, theirs in zip(again.tile().cells, direct.cells, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-5)
    np.testing.assert_array_equal(again.tile().maps["ground_height"], direct.maps["ground_height"])
    lazy = multilook(stack.chunk(azimuth=7), "4x3", looks=12)
    assert lazy.covariance.chunks
    xr.testing.assert_identical(lazy.compute(), averaged)


def test_covariances_are_averaged_further_by_their_looks():
    stack, slc, valid = holed()
    tile = open_scene(multilook(stack, "4x3", looks=12), window=2, stride=2).tile()
    expected, count = reference_covariance(slc, valid, (8, 6), (8, 6), PAULI)
    np.testing.assert_allclose(unfolded(tile), expected, atol=1e-5)
    np.testing.assert_allclose(tile.cells.looks, count.ravel())


@pytest.mark.parametrize("step", [(1, 1), (3, 2)])
def test_bands_give_the_same_tile_bit_for_bit(monkeypatch, step):
    stack = noise_stack()
    stack["slc"].values[..., 9:14, 3:11] = np.nan
    scene = open_scene(stack, window=(3, 5), stride=(1, 2))
    reader = replace(scene.tiler, grid=replace(scene.tiler.grid, step=step))
    cells = Box(-3, 0, 37, 7)
    whole = reader.tile(scene.piece(cells), cells)
    monkeypatch.setattr(tile_reader, "_BAND_VALUES", 1)
    assert whole.has_data().any() and not whole.has_data().all()
    np.testing.assert_equal(reader.tile(scene.piece(cells), cells).cells, whole.cells)
