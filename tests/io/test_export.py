import json

import numpy as np
import pytest
import rasterio
import rasterio.warp
import xarray as xr
from rasterio.control import GroundControlPoint
from scipy.stats import pearsonr

from mbpolinsar import io
from mbpolinsar.compare import compare
from mbpolinsar.errors import InputError
from mbpolinsar.plot.comparison import plot_comparison
from tests.io import products
from tests.io.forest import HEIGHT, SLC, fitted

IMAGE = ("azimuth", "range")
UTM = "EPSG:32632"
ROW, COLUMN = np.indices((30, 20))
HEIGHTS = (ROW + 0.01 * COLUMN).astype("f4")


def radar_result(west=12.0):
    """A result on a rotated, mirrored grid of 10 m by 25 m cells."""
    east, north = 6 * ROW + 20 * COLUMN, 8 * ROW - 15 * COLUMN
    longitude = (west + east / 74_400 + 180) % 360 - 180
    status = (IMAGE, (ROW < 3).astype("i1"), {"flag_values": [0, 1]})
    return xr.Dataset(
        {"height": (IMAGE, HEIGHTS, {"units": "m"}), "status": status},
        {"latitude": (IMAGE, 48 + north / 111_200), "longitude": (IMAGE, longitude)},
        {"window": "6x4", "stride": "3x2"},
    )


@pytest.fixture(scope="module")
def mapped(tmp_path_factory):
    """The fit of a stack with pixels of 2 m by 3 m in UTM."""
    folder = tmp_path_factory.mktemp("mapped")
    place = "map info = {UTM, 1, 1, 5e5, 6e6, 2, 3, 32, North, WGS-84}\n"
    io.write_dataset(fitted(io.read_rasters(products.rasters(folder, place))), folder / "fit.nc")
    return folder / "fit.nc"


@pytest.mark.parametrize(("format", "suffix"), [("geotiff", "tif"), ("envi", "bin")])
def test_georeferencing_survives_import_fit_and_export(format, suffix, mapped, root, cli):
    assert cli("export", mapped, "-o", root / "maps", "--format", format).code == 0
    result = io.open_dataset(mapped)
    for name in ("height", "status"):
        with rasterio.open(root / f"maps/{name}.{suffix}") as raster:
            assert raster.transform == rasterio.Affine(24, 0, 5e5, 0, -36, 6e6)
            assert raster.crs.to_epsg() == 32632
            np.testing.assert_array_equal(raster.read(1), result[name])
    assert all(b"partial" not in file.read_bytes() for file in (root / "maps").iterdir())
    assert "--overwrite" in cli("export", mapped, "-o", root / "maps").err


@pytest.mark.parametrize(("west", "crs"), [(12, "EPSG:4326"), (12, UTM), (179.997, "EPSG:4326")])
def test_geocoding_puts_each_cell_in_its_place(west, crs, root):
    result = radar_result(west)
    (path,) = io.export_layers(result, root / "height.tif", crs=crs, resolution=4)
    longitude, latitude = result["longitude"].values.ravel(), result["latitude"].values.ravel()
    x, y = rasterio.warp.transform("EPSG:4326", crs, longitude % 360, latitude)
    with rasterio.open(path) as raster:
        np.testing.assert_array_equal(
            np.ravel([*raster.sample(zip(x, y, strict=True))]), HEIGHTS.ravel()
        )
        area = np.isfinite(raster.read(1)).sum() * 4**2
        assert raster.units == ("m",)
    assert area == pytest.approx(30 * 10 * 20 * 25, rel=0.08)


def test_control_points_become_latitude_and_longitude(root):
    corners = [(0, 0), (0, 36), (48, 0), (48, 36)]
    points = [GroundControlPoint(r, c, 12 + c * 1e-4, 48 + r * 2e-4) for r, c in corners]
    products.tiff(root / "a.tif", SLC[0, 0], gcps=points, crs="EPSG:4326")
    path = products.rasters(root)
    products.edit(path, "a_hh.slc", "a.tif")
    stack = io.read_rasters(path)
    assert float(stack["latitude"][9, 3]) == pytest.approx(48 + 9.5 * 2e-4, abs=1e-7)
    assert float(stack["longitude"][9, 3]) == pytest.approx(12 + 3.5e-4, abs=1e-7)


@pytest.mark.filterwarnings("ignore:Dataset has no geotransform")
def test_radar_geometry_is_kept_without_a_location(root, cli):
    io.write_dataset(radar_result().drop_vars("latitude"), root / "fit.zarr")
    assert "no georeferencing" in cli("export", root / "fit.zarr", "-o", root / "out").out
    with rasterio.open(root / "out/height.tif") as raster:
        np.testing.assert_array_equal(raster.read(1), HEIGHTS)
    cli("export", root / "fit.zarr", "-o", root / "fit.nc")
    np.testing.assert_array_equal(io.open_dataset(root / "fit.nc")["height"], HEIGHTS)


def test_t3_folders_hold_the_matrices(mapped, root):
    result = io.open_dataset(mapped).load()
    result["t_volume"][0, 1] = np.nan
    io.export_t3(result, root / "layers")
    for part in ("ground", "volume"):
        folder, matrix = root / "layers" / part / "T3", result[f"t_{part}"].fillna(0).values
        assert (folder / "config.txt").read_text().split()[1::3] == ["4", "3", "monostatic", "full"]
        for name, expected in {
            "T22": matrix[..., 1, 1].real,
            "T12_imag": matrix[..., 0, 1].imag,
            "T23_real": matrix[..., 1, 2].real,
            "mask_valid_pixels": matrix[..., 0, 0] != 0,
        }.items():
            np.testing.assert_array_equal(
                np.fromfile(folder / f"{name}.bin", "<f4"), expected.ravel()
            )
        assert len(list(folder.glob("T*.bin.hdr"))) == 9


def test_t3_folders_can_leave_out_cells_that_are_not_good(mapped, root):
    result = io.open_dataset(mapped).load()
    result["status"][:] = 0
    result["status"][1, 2] = 5
    ground, _ = io.export_t3(result, root / "layers", good_only=True)
    for name in ("T11", "mask_valid_pixels"):
        assert np.flatnonzero(np.fromfile(ground / f"{name}.bin", "<f4") == 0).tolist() == [5]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--layer", "heigth"], "Did you mean 'height'"),
        (["--format", "t3"], "no 3 x 3 t_ground"),
        (["--crs", "utm please"], "not a coordinate system"),
        (["--resolution", "0.001"], "coarser --resolution"),
    ],
)
def test_export_refusals(options, cause, root, cli):
    io.write_dataset(radar_result(), root / "fit.nc")
    assert cause in cli("export", root / "fit.nc", "-o", root / "out", *options).err
    assert not (root / "out").exists()


def test_statistics_on_the_same_grid():
    reference = HEIGHTS + np.random.default_rng(0).normal(-1, 2, HEIGHTS.shape)
    reference[:, 0] = np.nan
    found = compare(radar_result(), reference, good_only=True)
    pairs = HEIGHTS[3:, 1:].ravel(), reference[3:, 1:].ravel()
    error = pairs[0] - pairs[1]
    expected = 27 * 19, error.mean(), np.sqrt(error @ error / len(error)), pearsonr(*pairs)[0] ** 2
    assert (found.cells, found.bias, found.rmse, found.r2) == pytest.approx(expected, 1e-5)
    dots = plot_comparison(found, "$a_b^").axes[0].collections[0].get_offsets()
    np.testing.assert_allclose(dots, np.transpose(pairs[::-1]), atol=1e-5)


def test_a_reference_on_the_stacks_grid_is_averaged():
    reference = np.random.default_rng(0).uniform(0, 30, (91, 40))
    blocks = reference[:90].reshape(30, 3, 20, 2).mean(axis=(1, 3))
    np.testing.assert_allclose(compare(radar_result(), reference).reference, blocks, 1e-6)
    square = radar_result().assign_attrs(window="9x6")
    windows = compare(square, reference, over_window=True).reference
    assert windows[5, 7] == pytest.approx(reference[12:21, 12:18].mean())
    with pytest.raises(InputError, match="Mismatched shapes"):
        compare(radar_result(), reference[:50])


def test_lidar_in_another_projection_is_matched_by_position(root):
    def terrain(x, y):
        return 0.05 * (np.asarray(x) - 723_500) + 0.03 * (np.asarray(y) - 5_320_000)

    result = radar_result()
    lonlat = (result[name].values.ravel() for name in ("longitude", "latitude"))
    centres = rasterio.warp.transform("EPSG:4326", UTM, *lonlat)
    result["height"][:] = terrain(*centres).reshape(30, 20) + 1
    row, column = np.indices((700, 900)) + 0.5
    lidar = terrain(723_600 + column, 5_321_000 - row)
    lidar[:, 500:] = -9999
    place = {"crs": UTM, "transform": rasterio.Affine(1, 0, 723_600, 0, -1, 5_321_000)}
    found = compare(result, products.tiff(root / "lidar.tif", lidar, nodata=-9999, **place))
    assert found.cells == pytest.approx(np.sum(np.less(centres[0], 724_100)), abs=5)
    assert (found.bias, found.rmse) == pytest.approx((1, 1), abs=0.03)


def test_compare_command(mapped, root, cli):
    lidar = products.tiff(root / "lidar.tif", np.full((48, 36), HEIGHT))
    outcome = cli("compare", mapped, lidar, "--json", "-o", root / "scatter.png")
    bias = io.open_dataset(mapped)["height"].values.mean() - HEIGHT
    assert json.loads(outcome.out).items() >= {"cells": 12, "r2": None}.items()
    assert json.loads(outcome.out)["bias"] == pytest.approx(bias, abs=1e-4)
    assert (root / "scatter.png").read_bytes().startswith(b"\x89PNG")
    assert "RMSE   0.00 m" in cli("compare", mapped, mapped).out
