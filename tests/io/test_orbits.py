"""Stacks that come with orbits or baselines in place of kz."""

import pickle
import warnings
from dataclasses import astuple

import h5py
import numpy as np
import pyproj
import pytest
import rasterio

from mbpolinsar import io
from mbpolinsar.errors import DataWarning, InputError
from mbpolinsar.io.formats.gamma import ParameterFile
from mbpolinsar.io.formats.nisar import Granule
from mbpolinsar.io.formats.snap import Dimap
from mbpolinsar.signal.orbits import view_from
from tests.io import orbiting, products
from tests.io.forest import GROUND, HEIGHT, POLS, SHAPE, assert_finds_forest, fitted
from tests.io.orbiting import NEAR, SPACING, WAVELENGTH, Flight, MappedFlight
from tests.io.products import cut, edit

RIGHT = Flight(tilt=np.radians(10))
# Descending in the south, where the DEM's longitudes run past 180 degrees.
LEFT = Flight(right=False, tilt=np.radians(-12), node=-0.25, phase=3.6)
BISTATIC = Flight(bistatic=True)
FILTERED = "--range-filtered"  # the simulation has no spectral shift


SWATH, TIMES = "science/LSAR/RSLC/swaths/frequencyA", "science/LSAR/RSLC/metadata/orbit/time"
RANGES, GRID = f"{SWATH}/slantRange", "science/LSAR/GSLC/grids/frequencyA"


def change(path, name, function, index=None):
    """Replace an HDF5 dataset, which loses its attributes, or one of its values."""
    with h5py.File(path, "r+") as file:
        if index is None:
            file[name] = function(file.pop(name)[()])
        else:
            file[name][index] = function(file[name][index])


def imported(cli, root, *arguments):
    outcome = cli("import", *arguments, FILTERED, "-o", root / "stack.nc")
    assert outcome.code == 0, outcome.err
    return io.open_stack(root / "stack.nc"), outcome.err


def assert_exact_geometry(stack, flight, kept=np.s_[:, :]):
    place, surface = flight.place()[:, *kept], flight.ranges()[:, *kept]
    if "spatial_ref" not in stack.coords:
        np.testing.assert_allclose(stack["latitude"], np.degrees(place[0]), atol=1e-6, rtol=0)
        apart = (stack["longitude"] - np.degrees(place[1]) + 180) % 360 - 180
        np.testing.assert_allclose(apart, 0, atol=1e-6)
    np.testing.assert_allclose(stack["dem"], flight.terrain(*place), atol=0.02)
    np.testing.assert_allclose(stack["range_slope"], flight.tilt, atol=2e-3)
    phasors = np.exp(4j * np.pi / WAVELENGTH * (surface - surface[0]))[:, None]
    left = stack["slc"].values * (flight.slc[..., *kept] * phasors).conj()
    if "spatial_ref" in stack.coords:  # a GSLC has also lost the primary's own phase
        left = left * left[0].conj()
    assert np.abs(np.angle(left)).max() < 0.02


@pytest.mark.parametrize("flight", [RIGHT, LEFT], ids=["right", "left"])
@pytest.mark.parametrize("kind", ["snap", "gamma", "nisar"])
def test_a_forest_on_a_hillside_comes_out_right(kind, flight, root, cli):
    paths = np.ravel(getattr(orbiting, kind)(root, flight))
    dem = flight.dem(root / "dem.tif", geoid=45)
    stack, said = imported(cli, root, kind, *paths, "--dem", dem, "--geoid-height", 45)
    assert not said
    assert_exact_geometry(stack, flight)
    assert_finds_forest(stack)
    days = (stack["time"] - np.datetime64(orbiting.START)) / np.timedelta64(1, "D")
    np.testing.assert_allclose(days, [0, 14, 28], atol=1e-5)
    assert stack.attrs["range_resolution"] == pytest.approx(4.9965, abs=1e-4)
    np.testing.assert_allclose(stack["range"], NEAR + SPACING * np.arange(SHAPE[1]))
    assert 4.0 < float(stack["azimuth"][1]) < 4.2


def test_kz_is_the_change_of_exact_phase_with_height(root):
    with pytest.warns(DataWarning, match="no DEM"):
        stack = io.read_gamma(*orbiting.gamma(root, BISTATIC, 3), height=620, transmitters=1)
    change = 4 * np.pi / WAVELENGTH * (BISTATIC.ranges(0.5) - BISTATIC.ranges(-0.5))
    np.testing.assert_allclose(stack["kz"], change, atol=2e-5)
    assert np.abs(change[1:]).min() > 0.05


def test_one_transmitter_is_recognised(root, cli):
    path = orbiting.snap(root, BISTATIC, ("ref", "sec"), "Secondary_Metadata")
    stack, said = imported(cli, root, "snap", path.with_suffix(".data"))
    assert "620 m above the ellipsoid" in said
    assert "transmitter" not in said
    assert_finds_forest(stack)
    with pytest.warns(DataWarning) as caught:
        doubled = io.read_snap(path, transmitters=2)
        guessed = io.read_gamma(orbiting.gamma(root, BISTATIC, 7, "SCOMPLEX")[0].parent, height=620)
    assert sum("share one transmitter" in str(w.message) for w in caught) == 1
    np.testing.assert_allclose(doubled["kz"], 2 * stack["kz"], atol=1e-6)
    np.testing.assert_allclose(guessed["slc"] / 2000, stack["slc"], atol=0.02)


@pytest.mark.filterwarnings("error::mbpolinsar.errors.DataWarning")
@pytest.mark.parametrize(
    "kept",
    [np.s_[:, :], np.s_[:, ::-1], np.s_[::-1, :], np.s_[3::2, 5::3], np.s_[40::-3, 30::-2]],
    ids=str,
)
@pytest.mark.parametrize("flight", [RIGHT, LEFT], ids=["right", "left"])
def test_snaps_axes_may_be_reversed_or_subsampled(flight, kept, root):
    path = orbiting.resampled_by_snap(orbiting.snap(root, flight), flight, *kept)
    stack = io.read_snap(path, dem=flight.dem(root / "dem.tif"))
    assert_exact_geometry(stack, flight, kept)
    np.testing.assert_allclose(stack["range"], flight.samples()[1][0, kept[1]])


def test_a_forest_seen_from_far_to_near(root):
    path = orbiting.resampled_by_snap(orbiting.snap(root, RIGHT), RIGHT, *np.s_[::-1, ::-1])
    assert_finds_forest(io.read_snap(path, dem=RIGHT.dem(root / "dem.tif")))


@pytest.mark.filterwarnings("error::mbpolinsar.errors.DataWarning")
def test_radarsats_range_times_rise_too_slowly_so_its_incidence_gives_the_step(root):
    kept, level = np.s_[:, ::-2], Flight()
    path = orbiting.resampled_by_snap(orbiting.snap(root, level), level, *kept, slope=0.5)
    edit(path, '<MDATTR name="srgr_flag"', '<MDATTR name="MISSION">RS2</MDATTR><MDATTR name="x"')
    assert_exact_geometry(io.read_snap(path, dem=level.dem(root / "dem.tif")), level, kept)


@pytest.mark.parametrize(
    ("old", "new", "warning"),
    [
        (f'pixel">{NEAR}<', f'pixel">{NEAR + 90}<', "near range -90 m"),
        (f'spacing">{SPACING}', f'spacing">{SPACING / 1.4}', "1.4 times the range_spacing"),
        ('interval">0.0006', 'interval">0.0004', "span 1.5 times"),
        (">right<", ">left<", "km apart"),
        ("04-Mar-2021 23:59:50.028200", "04-Mar-2021 23:59:49.971800", "km apart"),
        ("<STEP_X>4", "<STEP_X>", "cannot check the geometry"),
    ],
)
def test_metadata_that_the_tie_points_contradict(old, new, warning, root):
    path = orbiting.resampled_by_snap(orbiting.snap(root, RIGHT), RIGHT, *np.s_[:, ::-1])
    edit(path, old, new)
    with pytest.warns(DataWarning) as caught:
        stack = io.read_snap(path)
    assert any(warning in str(w.message) for w in caught)
    if "near range" in warning:
        np.testing.assert_allclose(stack["range"][-1], NEAR, atol=0.2, rtol=0)


def test_rslcs_with_the_images_that_isce3_resampled(root):
    files, dem = orbiting.nisar(root, RIGHT), RIGHT.dem(root / "dem.tif")
    for track in (1, 2):
        change(files[track], RANGES, lambda values: values + 123)
        for pol, image in zip(POLS[:2], RIGHT.slc[track], strict=False):
            change(files[track], f"{SWATH}/{pol}", np.flipud)
            for stage, values in (("coarse", image[::-1]), ("fine", image)):
                folder = root / f"scratch{track}/{stage}_resample_slc/freqA/{pol}"
                products.envi(folder / "coregistered_secondary.slc", values)
    change(files[0], f"{SWATH}/validSamplesSubSwath1", lambda spans: spans - [-2, 26])
    with h5py.File(files[0], "r+") as file:
        file[f"{SWATH}/validSamplesSubSwath2"] = np.tile([12, 36], (SHAPE[0], 1))
    with pytest.warns(DataWarning, match="left out VV"):
        stack = io.read_nisar(*files, resampled=[root / "scratch1", root / "scratch2"], dem=dem)
    expected = io.read_snap(orbiting.snap(root, RIGHT), dem=dem)
    np.testing.assert_allclose(stack["slc"], expected["slc"][:, :2], atol=0.01)
    assert np.flatnonzero(~stack["mask"].values.all(0)).tolist() == [0, 1, 10, 11]
    for given, cause in (([root / "scratch1"], "once for each"), ([root, files[2]], "not 2")):
        with pytest.raises(InputError, match=cause):
            io.read_nisar(*files, resampled=given)


@pytest.mark.parametrize(("flight", "flattened"), [(RIGHT, True), (LEFT, False)])
def test_a_forest_in_gslcs(flight, flattened, root, cli):
    flight = MappedFlight(*astuple(flight))
    files, dem = orbiting.nisar(root, flight, flattened), flight.dem(root / "dem.tif")
    stack, said = imported(cli, root, "nisar", *files, "--dem", dem)
    assert not said
    assert_exact_geometry(stack, flight)
    assert_finds_forest(stack)
    assert pyproj.CRS(stack["spatial_ref"].attrs["crs_wkt"]).to_epsg() == flight.map[0]
    # The second pass starts further south, the third ends further west, and both have gaps.
    for name in (*POLS, "mask", "yCoordinates"):
        change(files[1], f"{GRID}/{name}", lambda values: values[3:])
    for name in (*POLS, "mask", "xCoordinates"):
        change(files[2], f"{GRID}/{name}", lambda values: values[..., :-2])
    change(files[1], f"{GRID}/mask", lambda _: 0, (0, 0))
    change(files[2], f"{GRID}/mask", lambda _: 255, (4, 1))
    common = pickle.loads(pickle.dumps(io.read_nisar(*files, dem=dem)))
    assert_exact_geometry(common, flight, np.s_[3:, :-2])
    np.testing.assert_array_equal(common["azimuth"], flight.map[1][3:])
    np.testing.assert_array_equal(common["range"], flight.map[2][:-2])
    assert np.argwhere(~common["mask"].values).tolist() == [[0, 0], [1, 1]]
    change(files[1], f"{GRID}/xCoordinates", lambda values: values + 4)
    with pytest.raises(InputError, match="another map grid"):
        io.read_nisar(*files)


def test_the_reflector_in_a_measured_rslc(shared):
    granule = Granule(next((shared / "samples/nisar").glob("*.h5")))
    table = next((shared / "samples/nisar").glob("*.csv")).read_text().splitlines()
    latitude, longitude, height = map(float, table[1].split(",")[1:4])
    image = granule.images["HH"].values
    peak = np.unravel_index(np.hypot(image["r"], image["i"], dtype="f4").argmax(), image.shape)
    points = granule.radar_grid().locate(*map(np.arange, image.shape), np.array([height]))
    listed = orbiting.ecef(*np.radians([latitude, longitude]), height)
    nearest = np.linalg.norm(points - listed, axis=-1).argmin()
    assert np.abs(np.subtract(np.unravel_index(nearest, image.shape), peak)).max() <= 1


@pytest.mark.parametrize("kind", ["EQA", "UTM", "bare", "GeoTIFF"])
def test_voids_of_zero_are_no_pits(kind, root):
    flight = Flight(tilt=RIGHT.tilt, level=620 if kind == "GeoTIFF" else 30, node=0.4, phase=-0.5)
    files, place = orbiting.gamma(root, flight), flight.place()
    code = MappedFlight(*astuple(flight)).map[0] if kind == "UTM" else 4326
    to_map = pyproj.Transformer.from_crs(4326, code, always_xy=True)
    (x, y), step = to_map.transform(*np.degrees(place[::-1, 24, 18])), 20 if code > 4326 else 2e-4
    west, north, (row, column) = x - 20 * step, y + 20 * step, np.indices((40, 40))
    angles = to_map.transform(west + step * column, north - step * row, direction="INVERSE")
    heights = flight.terrain(*(place if kind == "bare" else np.radians(angles[::-1])))
    heights[np.s_[23:26, 17:20] if kind == "bare" else np.s_[20, 20]] = 0
    dem = products.put(root / "site.dem", heights, ">f4")
    if kind == "GeoTIFF":
        corner = rasterio.Affine(step, 0, west - step / 2, 0, -step, north + step / 2)
        dem = products.tiff(root / "site.tif", heights.astype("f4"), crs=code, transform=corner)
    if kind != "bare":
        down, across = ("north", "east") if kind == "UTM" else ("lat", "lon")
        (root / "site.dem_par").write_text(
            f"DEM_projection: {kind}\ndata_format: REAL*4\nwidth: 40\nnlines: 40\n"
            f"corner_{down}: {north}\ncorner_{across}: {west}\npost_{down}: {-step}\n"
            f"post_{across}: {step}\nprojection_zone: {code % 100}\nfalse_northing: 10000000.0 m\n"
        )
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        stack = io.read_gamma(*files, dem=dem)
    error = stack["dem"].values - flight.terrain(*place)
    assert np.isnan([error[24, 18], stack["slc"][1, 0, 24, 18]]).all()
    assert np.isnan(error).mean() < 0.05
    assert np.nanmax(abs(error)) < 3
    assert np.nanmedian(abs(error)) < 0.02
    if kind == "UTM":
        edit(root / "site.dem_par", "UTM", "LCC")
        with pytest.raises(InputError, match="projection LCC"):
            io.read_gamma(*files, dem=dem)


def test_a_dem_with_a_coast_keeps_its_sea(root):
    coast = Flight(tilt=np.radians(10), level=-15)
    heights = np.maximum(coast.terrain(*coast.place()), 0).astype("f4")
    stack = io.read_snap(orbiting.snap(root, coast), dem=products.tiff(root / "dem.tif", heights))
    assert (heights == 0).mean() > 0.1
    np.testing.assert_array_equal(stack["dem"], heights)


def test_gammas_own_dems(root):
    files = orbiting.gamma(root, RIGHT)
    radar = products.put(root / "pass2.hgt", RIGHT.terrain(*RIGHT.place()), ">f4")
    with rasterio.open(RIGHT.dem(root / "dem.tif")) as raster:
        (west, north), step = raster.xy(0, 0), raster.res[0]
        mapped = products.put(root / "srtm.dem", raster.read(1), ">f4")
    (root / "srtm.dem_par").write_text(
        f"data_format: REAL*4\nwidth: 40\nnlines: 40\ncorner_lat: {north} decimal degrees\n"
        f"corner_lon: {west}\npost_lat: {-step}\npost_lon: {step}\n"
    )
    for dem in (radar, mapped):
        sent = pickle.dumps(io.read_gamma(*files, dem=dem))  # as to a worker
        assert_exact_geometry(pickle.loads(sent), RIGHT)


def test_a_gap_in_the_dem_leaves_no_data(root):
    path = RIGHT.dem(root / "dem.tif")
    with rasterio.open(path, "r+") as raster:
        edge = raster.index(*np.degrees(RIGHT.place()[::-1, 24, 18]))[0]
        raster.write(np.where(np.arange(40)[:, None] < edge, -32768, raster.read(1)), 1)
    with pytest.warns(DataWarning, match="the DEM covers about"):
        stack = io.read_snap(orbiting.snap(root, RIGHT), dem=path)
    known = np.isfinite(stack["slc"][1, 0].values)
    assert 0.2 < known.mean() < 0.7
    assert np.abs(stack["dem"].values - RIGHT.terrain(*RIGHT.place()))[known].max() < 2


def test_a_wrong_look_side_is_noticed(root):
    files = orbiting.gamma(root, LEFT)
    edit(root / "pass2_HH.slc.par", "-90 ", "90 ")
    with pytest.warns(DataWarning) as caught:
        io.read_gamma(*files)
    assert any("Check azimuth_angle" in str(w.message) for w in caught)


@pytest.mark.parametrize(
    ("kind", "damage", "cause"),
    [
        ("gamma", lambda r: cut(r / "pass3_HV.rslc"), "truncated"),
        ("gamma", lambda r: (r / "pass3_HV.rslc.par").unlink(), "no parameter file"),
        ("gamma", lambda r: cut(r / "pass1_HH.rslc.par", 0.8), "state_vector"),
        ("gamma", lambda r: edit(r / "pass1_HH.rslc.par", "FCOMPLEX", "FLOAT"), "real-valued"),
        ("gamma", lambda r: edit(r / "pass2_HH.slc.par", "86390.0", "86000.0"), "do not span"),
        ("gamma", lambda r: edit(r / "pass2_HH.slc.par", "780000.0", "780.0"), "no height"),
        ("gamma", lambda r: LEFT.dem(r / "dem.tif"), "no height under the images"),
        ("snap", lambda r: cut(next(r.glob("*/q_VV_slv6*.img"))), "truncated"),
        ("snap", lambda r: cut(r / "stack.dim"), "damaged XML"),
        ("snap", lambda r: edit(r / "stack.dim", '"srgr_flag">0', '"srgr_flag">1'), "geocoded"),
        ("snap", lambda r: edit(r / "stack.dim", ">i_", ">Phase_"), "not a coregistered stack"),
        ("snap", lambda r: edit(r / "stack.dim", ">right<", ">-<"), "antenna_pointing"),
        ("nisar", lambda r: cut(r / "pass1.h5"), "truncated"),
        ("nisar", lambda r: change(r / "pass1.h5", RANGES, lambda v: v + 30), "not coregistered"),
        ("nisar", lambda r: change(r / "pass0.h5", RANGES, lambda v: v[:-1]), "does not fit"),
        ("nisar", lambda r: change(r / "pass0.h5", RANGES, np.sqrt, 5), "not evenly spaced"),
        ("nisar", lambda r: change(r / "pass2.h5", TIMES, lambda v: v), "seconds since"),
    ],
)
def test_refusals_name_the_cause(kind, damage, cause, root, cli):
    paths = np.ravel(getattr(orbiting, kind)(root, RIGHT))
    dem = RIGHT.dem(root / "dem.tif")
    damage(root)
    outcome = cli("import", kind, *paths, "--dem", dem, "-o", root / "stack.nc")
    assert (outcome.code, cause in outcome.err) == (1, True), outcome.err
    assert not (root / "stack.nc").exists()


def isce(root, flight, flattened):
    """The manifest of a stack with ISCE's coarse baseline grids, signed by the velocity."""
    place = flight.place()
    points = orbiting.ecef(*place, flight.terrain(*place))
    time = orbiting.INTERVAL * np.indices(SHAPE)[0]
    look, forward = points - flight.position(0, time), flight.velocity(0, time)
    look /= np.linalg.norm(look, axis=-1, keepdims=True)
    forward /= np.linalg.norm(forward, axis=-1, keepdims=True)
    up = orbiting.ecef(*place, 1) - orbiting.ecef(*place, 0)
    products.envi(root / "los.rdr", np.degrees(np.arccos(-(look * up).sum(-1))))
    products.envi(root / "hgt.rdr", flight.terrain(*place))
    text = f"""wavelength = {WAVELENGTH}\nincidence_deg = "los.rdr"\ndem = "hgt.rdr"
slant_range = {{ near = {NEAR}, spacing = {SPACING} }}\nflatten = {str(not flattened).lower()}
look_side = "{"right" if flight.right else "left"}"\nrange_filtered = true\n"""
    surface = flight.ranges()
    for track, images in enumerate(flight.slc):
        images = images * np.exp(
            4j * np.pi / WAVELENGTH * flattened * (surface[track] - surface[0])
        )
        text += f"[[track]]\ntime = 2021-03-{4 + track:02}T10:00:00Z\n"
        for pol, image in zip(POLS, images, strict=True):
            text += f'{pol} = "{products.envi(root / f"{pol}{track}.slc", image).name}"\n'
        if track:
            offset = flight.position(track, time) - flight.position(0, time)
            baseline = (np.cross(look, offset) * forward).sum(-1)
            grid = products.envi(root / f"baseline{track}.bin", baseline[:: SHAPE[0] - 1, ::7])
            text += f'perpendicular_baseline = "{grid.name}"\n'
    (root / "stack.toml").write_text(text)
    return root / "stack.toml"


@pytest.mark.parametrize("flight", [RIGHT, LEFT], ids=["right", "left"])
def test_perpendicular_baselines_stand_in_for_kz(flight, root):
    stack = io.read_rasters(isce(root, flight, True))
    assert_finds_forest(stack)
    assert stack["time"][2] == np.datetime64("2021-03-06T10:00")
    with pytest.warns(DataWarning, match="--calibrate ramp"):
        flattened = stack["slc"].values, io.read_rasters(isce(root, flight, False))["slc"].values
    left = flattened[1] * flattened[0].conj()
    assert np.abs(np.angle(left / left[..., :1])).max() < 0.05  # a constant in each line remains


def test_two_transmitters_for_one_would_halve_the_height(root):
    path = isce(root, BISTATIC, True)
    result = fitted(io.read_rasters(path))
    assert np.median(result["height"]) == pytest.approx(HEIGHT / 2, abs=1.5)
    edit(path, "flatten =", "transmitters = 1\nflatten =")
    assert np.median(fitted(io.read_rasters(path))["ground_height"]) == pytest.approx(GROUND, abs=1)
    edit(path, "wavelength =", "# wavelength =")
    with pytest.raises(InputError, match="needs wavelength"):
        io.read_rasters(path)


def test_gammas_table_of_a_real_pair(shared):
    folder = shared / "samples/gamma"
    lines = (folder / "20180106-20180518_VV_8rlks_bperp.par").read_text().splitlines()
    table = np.array([row for row in map(str.split, lines[14:]) if len(row) == 9], float)
    grid = ParameterFile(folder / "r20180106_VV_8rlks_mli.par").grid()
    time = grid.time(table[:, 0])
    points = grid.orbit.locate(time, grid.slant_range(table[:, 1]), np.zeros(()), grid.looks_right)
    second = ParameterFile(folder / "r20180518_VV_slc.par").orbit()
    baseline = view_from(second, grid.orbit, time, points).perpendicular_baseline
    sensor = grid.orbit.state(time)
    cosine = (sensor * (sensor - points)).sum(-1) / np.linalg.norm(sensor, axis=-1)
    look = np.degrees(np.arccos(cosine / grid.slant_range(table[:, 1])))
    assert len(table) > 400
    np.testing.assert_allclose(-baseline, table[:, 7], atol=1)  # GAMMA's sign is the other
    np.testing.assert_allclose(look, table[:, 5], atol=0.05)


def test_snaps_baseline_of_a_real_pair(shared):
    (path,) = (shared / "samples/snap").glob("*.dim")
    dimap = Dimap(path)
    first, second = dimap.primary.orbit(), dimap.secondaries[0].orbit()
    # The product was geocoded, but its secondary's metadata still give the swath's width.
    width = dimap.secondaries[0].number("num_samples_per_line") * 2.329562
    slant = dimap.primary.number("slant_range_to_first_pixel") + np.array([0, 0.5, 1]) * width
    time = np.array([0, 3.0, 6.0])
    view = view_from(second, first, time, first.locate(time, slant, np.zeros(()), True))
    stated = dimap.primary.child("Baselines").children()[0].child(".*14Sep2019")
    # SNAP's baseline has the other sign, and its height of ambiguity the sign of kz.
    np.testing.assert_allclose(
        -view.perpendicular_baseline, stated.number("Perp Baseline"), atol=0.5
    )
    ambiguity = 299.792458 / dimap.primary.number("radar_frequency") / (2 * view.range_rate[0])
    assert ambiguity == pytest.approx(stated.number("Height of Ambiguity"), rel=0.1)
    with pytest.raises(InputError, match="geocoded"):
        io.read_snap(path)
