"""Lidar as its suppliers and their tools write it, in `read_lidar` and in `compare`."""

import gzip
import json
import shutil

import h5py
import numpy as np
import pytest
import rasterio
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from pyproj import CRS, Transformer

from mbpolinsar import io
from mbpolinsar.compare import compare
from mbpolinsar.errors import DataWarning, InputError
from mbpolinsar.io.recipe import read_recipe
from mbpolinsar.io.shots import screened
from mbpolinsar.pipeline import read_lidar
from mbpolinsar.pipeline.lidar_calibration import lidar_apart
from tests.io.products import tiff
from tests.io.test_lidar import IMAGE, scene_with

pytestmark = pytest.mark.filterwarnings("error::mbpolinsar.errors.DataWarning")

ROW, COLUMN = np.indices((30, 30))
PLACE = {"crs": "EPSG:4326", "transform": rasterio.Affine(1e-4, 0, -72.00005, 0, -1e-4, 45.00005)}
UTM = "EPSG:32618"
SHOTS = np.array([[4, 11, 20], [22, 7, 13], [12.5, 21.25, 30.75]])  # rows, columns and heights
LAT, LON, HEIGHT = 45 - SHOTS[0] / 1e4, -72 + SHOTS[1] / 1e4, SHOTS[2]
X, Y = Transformer.from_crs("EPSG:4326", UTM, always_xy=True).transform(LON, LAT)


def located(north=45.0, west=-72.0, step=1e-4):
    return {"latitude": (IMAGE, north - step * ROW), "longitude": (IMAGE, west + step * COLUMN)}


SCENE = scene_with((30, 30), **located())
RESULT = xr.Dataset({"height": (IMAGE, ROW + COLUMN / 100, {"units": "m"})}, located())


def assert_read(source, column=None, crs=None):
    shots = read_lidar(source, SCENE, column, crs=crs)
    np.testing.assert_allclose(shots[:3], SHOTS, atol=0.05)
    found = compare(RESULT, source, reference_layer=column, reference_crs=crs)
    np.testing.assert_allclose(found.pairs(), [SHOTS[0] + SHOTS[1] / 100, HEIGHT], 1e-6)
    return shots


def rows(form, *columns):
    return "".join(form.format(*row) + "\n" for row in zip(*columns, HEIGHT, strict=True))


def features(x, y, **members):
    points = [
        {"geometry": {"type": "Point", "coordinates": [*at, 310]}, "properties": {"RH98": height}}
        for *at, height in zip(x, y, HEIGHT, strict=True)
    ]
    return json.dumps({"features": [*points, {"geometry": None, "properties": None}], **members})


TABLES = {
    "lvis.TXT": "# LVIS L2, with RH98\n# LFID  TLON TLAT GLON GLAT RH98\n"
    + rows(" 19  0 0\t{} {}  {} ", LON + 360, LAT),
    "subsetter.csv": "lat_highestreturn,Latitude,Longitude,lat_lowestmode,lon_lowestmode,rh98\n"
    + rows("0,{0},{1},{0},{1},{2}", LAT, LON),
    "l2b.csv": "latitude_bin0;longitude_bin0;rh98_cm\n" + rows("{};{};{:.2f}e2", LAT, LON),
    "gis.csv": "X,Y,rh98\n" + rows("{},{},{}", LON, LAT),
    "epsg.csv": "easting,northing,EPSG,rh98\n" + rows("{},{},32618.0,{}", X, Y),
    "wkt.csv": "geometry,rh98\n" + rows("POINT ({} {}),{}", LON, LAT),
    "engine.csv": ".geo,rh98\n" + rows('"{{""coordinates"":[{},{}]}}",{}', LON, LAT),
    "points.geojson": features(LON, LAT),
    "gdal.json": features(X, Y, crs={"properties": {"name": "urn:ogc:def:crs:EPSG::32618"}}),
}


@pytest.mark.parametrize("name", TABLES)
def test_tables_are_read_plain_and_gzipped(root, name):
    (root / name).write_text(TABLES[name])
    (root / f"{name}.gz").write_bytes(gzip.compress(TABLES[name].encode()))
    assert_read(root / name, "rh98")
    assert_read(root / f"{name}.gz", "rh98")


def test_projected_positions_need_their_system(root, cli):
    path = root / "plots.csv"
    path.write_text("x,y,height\n" + rows("{},{},{}", X, Y))
    with pytest.raises(InputError, match="--lidar-crs"):
        read_lidar(path, SCENE)
    assert_read(path, crs=UTM)
    io.write_dataset(RESULT, root / "fit.nc")
    assert "cells  3" in cli("compare", root / "fit.nc", path, "--lidar-crs", UTM).out
    path.with_suffix(".prj").write_text(CRS(UTM).to_wkt("WKT1_ESRI"))
    assert_read(path)
    path.write_text("lat,lon,height\n" + rows("{},{},{}", LAT, LON))
    with pytest.warns(DataWarning, match="is ignored"):
        assert_read(path, crs=UTM)


@pytest.mark.parametrize(
    ("flag", "good", "bad"),
    [
        ("quality_flag", 1, 0),
        ("l2a_quality_flag", "True", "False"),
        ("degrade_flag", 0, 30),
        ("Sensitivity", 0.97, 0.6),
        ("msw_flag", 1, 4),
    ],
)
def test_flagged_rows_are_skipped(root, flag, good, bad):
    header, rejected = f"lat,lon,{flag},height\n", f"{LAT[0]},{LON[0]},{bad},9\n"
    (root / "a.csv").write_text(header + rejected + rows(f"{{}},{{}},{good},{{}}", LAT, LON))
    assert "1 that their quality flags reject" in str(assert_read(root / "a.csv"))
    (root / "a.csv").write_text(header + rejected)
    with pytest.raises(InputError, match="reject all 1 shots"):
        read_lidar(root / "a.csv", SCENE)


def gedi(path, shots=slice(None), north=0):
    """With a shot far away, and one each that the quality and degrade flags reject."""
    with h5py.File(path, "w") as file:
        file.create_group("BEAM0000")
        beam, count = file.create_group("BEAM0101"), len(HEIGHT[shots])
        beam["lat_lowestmode"] = np.r_[10, LAT[:2], LAT[shots]] + north
        beam["lon_lowestmode"] = np.r_[10, LON[:2], LON[shots]]
        beam["rh"] = np.outer(np.r_[5, 5, 5, HEIGHT[shots]], np.arange(101) / 98)
        beam["quality_flag"] = np.r_[1, 0, 1, [1] * count].astype("u1")
        beam["degrade_flag"] = np.r_[0, 0, 3, [0] * count].astype("u1")
    return path


def atl08(path, shots=slice(None)):
    """With an undeclared fill value, and each height in the middle of its five parts."""
    with h5py.File(path, "w") as file:
        segments, fill = file.create_group("gt2l/land_segments"), np.finfo("f4").max
        for name, values in {"latitude": LAT, "longitude": LON, "canopy/h_canopy": HEIGHT}.items():
            segments[name] = own = np.r_[fill if "/" in name else values[0], values[shots]]
            segments[f"{name}_20m"] = np.pad(own[:, None], [(0, 0), (2, 2)], constant_values=fill)
        segments["segment_watermask"] = np.zeros(len(own), "i4")
    return path


def test_granules_give_their_good_shots_in_the_scene(root):
    shots = assert_read(gedi(root / "gedi.h5"))
    assert (shots.outside, shots.flagged) == (1, 2)
    np.testing.assert_allclose(read_lidar(root / "gedi.h5", SCENE, "RH49").height, HEIGHT / 2)
    assert assert_read(atl08(root / "atl08.h5")).missing == 1
    assert_read(root / "atl08.h5", "h_canopy_20m")


def test_files_folders_and_archives_are_joined(root):
    folder = root / "lidar"
    (folder / "2021").mkdir(parents=True)
    files = [gedi(folder / "2021/a.h5", slice(2)), atl08(folder / "b.h5", slice(2, 3))]
    files += [gedi(folder / "c.h5", north=3)]
    assert assert_read(files, "rh98").outside == 7
    archive = shutil.make_archive(str(root / "all"), "zip", folder)
    assert_read(archive)
    shutil.move(archive, folder)
    (folder / "README.txt").write_text("Downloaded in May.")
    with pytest.warns(DataWarning, match="Passed over .*README"):
        assert_read(folder)
    (root / "fit.toml").write_text('lidar = ["lidar/b.h5", "lidar/c.h5"]')
    settings, _ = lidar_apart({"lidar": read_recipe(root / "fit.toml").lidar})
    assert settings["lidar"] == tuple(map(str, files[1:]))


def test_the_suppliers_own_files(shared):
    (archive,) = (shared / "samples/gedi").glob("*.zip")
    shots = read_lidar(archive, scene_with((30, 30), **located(-13.7, -44.2, 4e-3)))
    assert len(shots.height) == 301 and np.isclose(shots.height, 3.78).any()
    scene = scene_with((30, 30), **located(41.545, -106.58, 1e-3))
    shots = read_lidar(shared / "samples/icesat2/atl08_clip.h5", scene)
    np.testing.assert_allclose(shots.height[:2], [6.623, 10.519], atol=1e-3)
    assert len(shots.height) + shots.missing == 9


def test_a_sparse_raster_gives_its_pixels_as_shots(root):
    bands = np.full((2, 30, 30), -9999, "f4")
    bands[:, *SHOTS[:2].astype(int)] = np.ones(3), HEIGHT
    assert_read(tiff(root / "one.tif", bands[1], nodata=-9999, **PLACE))
    bands[:, 1, 1] = 0, 7
    size = {"count": 2, "height": 30, "width": 30, "dtype": "float32", "nodata": -9999}
    with rasterio.open(root / "two.tif", "w", "GTiff", **size, **PLACE) as raster:
        raster.write(bands)
        raster.descriptions = "quality_flag", "rh98"
    assert_read(root / "two.tif", "rh98")
    variables = {"quality_flag": bands[0], "rh98": bands[1]}
    axes = {"lat": 45 - ROW[:, 0] / 1e4, "lon": -72 + COLUMN[0] / 1e4}
    assert_read(xr.Dataset({k: (("lat", "lon"), v) for k, v in variables.items()}, axes), "rh98")
    coarse = scene_with((30, 30), stride=10)
    on_grid = np.where(bands[0] == 1, bands[1], np.nan)
    np.testing.assert_array_equal(read_lidar(on_grid, coarse)[:3], SHOTS)
    with pytest.warns(DataWarning, match="exactly 0"):
        compare(RESULT, tiff(root / "zero.tif", np.nan_to_num(on_grid), **PLACE))
    assert compare(RESULT, root / "zero.tif", nodata=0).cells == 3


def test_footprints_of_several_pixels_count_in_cells_that_they_do_not_fill(root):
    footprints = np.where((ROW % 10 // 3 == 1) & (COLUMN % 10 // 3 == 1), 10.0 + ROW // 10, np.nan)
    scene = scene_with((30, 30), stride=10, **located())
    shots = read_lidar(tiff(root / "a.tif", footprints, **PLACE), scene)
    assert shots.height.tolist() == [10] * 3 + [11] * 3 + [12] * 3


@pytest.mark.parametrize(
    ("code", "units"), [(101, "m"), (127, "m"), (-1, "m"), (99.9, "m"), (255, "ft"), (9999, "cm")]
)
def test_codes_never_enter_a_mean(root, code, units):
    metres = {"m": 1, "ft": 0.3048, "cm": 0.01}[units]
    stored = np.where((ROW + COLUMN) % 5, 20 / metres, code).astype("f4")
    with rasterio.open(tiff(root / "a.tif", stored, **PLACE), "r+") as raster:
        raster.set_band_unit(1, units)
    with pytest.warns(DataWarning, match="class code"):
        shots = read_lidar(root / "a.tif", scene_with((30, 30), stride=5, **located()))
    np.testing.assert_allclose(shots.height, np.full(36, 20), 1e-6)


@given(
    st.lists(st.floats(0, 98.9), min_size=10, max_size=20),
    st.sampled_from([-9999, -99, -9, -1, 99, 101, 103, 254, 255, 3.4028235e38]),
)
def test_a_table_keeps_every_height_and_no_code(heights, code):
    stored = np.array([*heights, 105.3, code, code, code])
    shots = screened(np.zeros((2, len(stored))), stored, {}, "the table")
    assert shots.height.tolist() == [*heights, 105.3]
    assert shots.missing + shots.implausible == 3


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.txt", b"lat lon note height\n45 -72 20", "3 cells under 4 headings"),
        (
            "a.csv.gz",
            gzip.compress(b"lat,lon,height\n45,-72,20", mtime=0)[:-9],
            "cannot be unpacked",
        ),
        ("a.csv.gz", gzip.compress(b"lat,lon,height\n45,-72,tall", mtime=0), r"a\.csv\.gz, line 2"),
        ("a.geojson", b'{"features": [', "not valid JSON"),
        ("a.geojson", b'{"features": [{"geometry": {"type": "X", "coordinates": [1]}}]}', "Point"),
        ("a.csv", b"lat,lon,height\n-72,45,20", "swapped"),
        ("a.laz", b"LASF", "point cloud"),
    ],
)
def test_mistakes_are_explained(root, name, content, message):
    (root / name).write_bytes(content)
    with pytest.raises(InputError, match=message):
        compare(RESULT, root / name)


def test_mistakes_with_granules_are_explained(root):
    with pytest.raises(InputError, match="holds no lidar shots"):
        compare(RESULT, root)
    with pytest.raises(InputError, match="None of the 6 shots"):
        compare(RESULT, gedi(root / "far.h5", north=3))
    with pytest.raises(InputError, match="rh0 to rh100"):
        compare(RESULT, root / "far.h5", reference_layer="elev_lowestmode")
    with h5py.File(root / "far.h5", "r+") as file:
        del file["BEAM0101/rh"]
    with pytest.raises(InputError, match="neither the `rh`"):
        compare(RESULT, root / "far.h5")
    (root / "cut.h5").write_bytes((root / "far.h5").read_bytes()[:2000])
    with pytest.raises(InputError, match="truncated"):
        compare(RESULT, root / "cut.h5")
