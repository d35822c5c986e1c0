"""Maps, comparisons and shots of a stand that is imaged by ranges alone."""

import json
from typing import NamedTuple

import numpy as np
import pytest
import rasterio
import xarray as xr
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from pyproj import Geod, Transformer

from mbpolinsar import fit, io
from mbpolinsar.compare import compare
from mbpolinsar.errors import DataWarning, InputError
from mbpolinsar.invert import Estimate, Method, Variable
from mbpolinsar.invert.status import Status, flag_attributes
from mbpolinsar.io.layover import Layover
from mbpolinsar.pipeline import section
from tests.io.products import tiff
from tests.pipeline.helpers import noise_stack

pytestmark = pytest.mark.filterwarnings("ignore:Wrote .* that", "ignore:no coherence above")

IMAGE = ("azimuth", "range")
FRONT, BACK, TALL, LOW = 150.0, 270.0, 30.0, 4.0  # m
ALONG = 3.0 * np.arange(24)
TO_UTM = Transformer.from_crs("EPSG:4326", "EPSG:32632", always_xy=True)


def canopy(across):
    return np.where((across >= FRONT) & (across < BACK), TALL, LOW)


class Flight(NamedTuple):
    """Over a tall stand in scrub, on a plane that rises by `slope` away from the radar."""

    heading: float = 20.0
    side: int = 90
    incidence: float = 0.7
    slope: float = 0.0
    surface: str = "terrain"
    east: float = 9.0
    columns: int = 200

    def place(self, along, across):
        """Longitude and latitude."""
        along, across = np.broadcast_arrays(along, across)
        ones, geod = np.ones(along.shape), Geod(a=6_371_000, f=0)
        *start, _ = geod.fwd(self.east * ones, 60 * ones, self.heading * ones, along)
        return geod.fwd(*start, (self.heading + self.side) * ones, across)[:2]

    def result(self):
        """Each cell reads the tallest canopy whose top lies at its slant range."""
        y = np.arange(-200, 900, 0.05)
        terrain, sine, cosine = self.slope * y, np.sin(self.incidence), np.cos(self.incidence)
        dem = {"terrain": terrain, "plane": 0 * y, "canopy": terrain + 18 + 6 * np.sin(y / 30)}
        ranges = np.linspace(0, 420 * (sine - self.slope * cosine), self.columns)

        def met(z):
            return np.interp(ranges, y * sine - z * cosine, y)

        across = met(dem[self.surface])
        surface = np.interp(across, y, dem[self.surface])
        height = canopy(met(terrain + TALL))
        maps = {
            "height": height,
            "height_uncertainty": height / 10,
            "ground_height": self.slope * met(terrain) - surface,
        } | ({} if self.surface == "plane" else {"dem": surface})
        rows = np.ones((len(ALONG), 1))
        result = xr.Dataset({k: (IMAGE, rows * v, {"units": "m"}) for k, v in maps.items()})
        result["status"] = IMAGE, np.zeros(result.height.shape, "i1"), flag_attributes("i1")
        longitude, latitude = self.place(ALONG[:, None], across)
        return result.assign(incidence=self.incidence).assign_coords(
            longitude=(IMAGE, longitude),
            latitude=(IMAGE, latitude),
            range=("range", ranges, {"units": "m", "long_name": "slant range"}),
        ).assign_attrs(recipe='method = "auto"')  # fmt: skip

    def sampled(self, path, across):
        with rasterio.open(path) as raster:
            longitude, latitude = self.place(35.0, np.array(across, float))
            to_map = Transformer.from_crs("EPSG:4326", raster.crs, always_xy=True)
            x, y = to_map.transform(longitude, latitude)
            if raster.crs.is_geographic:
                x = (x - raster.bounds.left) % 360 + raster.bounds.left
            return np.ravel([*raster.sample(zip(x, y, strict=True))])

    def shots(self, path, across, along=35.0):
        table = np.c_[*self.place(along, across), canopy(across)]
        np.savetxt(path, table, "%.8f", ",", header="lon,lat,height", comments="")
        return path


ACROSS = np.r_[60:146:2, 155:266:2, 275:380:2].astype(float)  # all but 5 m around the edges


@settings(max_examples=12, phases=[Phase.generate])
@given(
    st.builds(
        Flight,
        st.floats(0, 360),
        st.sampled_from([90, -90]),
        st.floats(0.6, 1.0),
        st.floats(-0.15, 0.15),
        st.sampled_from(["terrain", "plane", "canopy"]),
        st.sampled_from([9.0, 179.999]),
        st.just(200),
    ),
    st.sampled_from([1, -1]),
)
def test_a_stand_is_mapped_where_it_stands(tmp_path_factory, flight, order):
    result, folder = (
        flight.result().isel(range=slice(None, None, order)),
        tmp_path_factory.mktemp("m"),
    )
    io.export_layers(result, folder, resolution=2)
    names = [name for name in result if name != "incidence"]
    maps = {name: flight.sampled(folder / f"{name}.tif", ACROSS) for name in names}
    np.testing.assert_array_equal(maps["height"], canopy(ACROSS))
    np.testing.assert_allclose(maps["height_uncertainty"], maps["height"] / 10)
    terrain = maps["ground_height"] + maps.get("dem", 0)
    np.testing.assert_allclose(terrain, flight.slope * ACROSS, atol=0.6)
    # The scrub whose top is at the range of the stand's first tops is the last to be seen.
    hidden = FRONT - (TALL - LOW) / (np.tan(flight.incidence) - flight.slope)
    assert (maps["status"][(hidden + 5 < ACROSS) & (ACROSS < FRONT)] == Status.LAYOVER).all()
    assert not maps["status"][(hidden - 5 > ACROSS) | (ACROSS > FRONT)].any()


@pytest.mark.parametrize(("crs", "columns"), [("EPSG:3857", 200), ("EPSG:32632", 20)])
def test_any_projection_and_cell_size_leaves_no_holes(root, crs, columns):
    flight = Flight(columns=columns)
    (path,) = io.export_layers(flight.result(), root / "h.tif", crs=crs, resolution=2)
    clear = np.minimum(abs(ACROSS - FRONT), abs(ACROSS - BACK)) > 420 / columns / 2 + 3
    mapped = flight.sampled(path, ACROSS)
    assert np.isfinite(mapped).all()
    np.testing.assert_array_equal(mapped[clear], canopy(ACROSS[clear]))


@pytest.mark.parametrize("evidence", ["dem", "incidence", "assumption"])
def test_far_range_first_is_told_without_a_range_coordinate(evidence):
    result = Flight(surface="canopy" if evidence == "dem" else "plane").result()
    if evidence == "incidence":
        result["incidence"] = "range", np.linspace(0.69, 0.71, 200)
    layover = Layover.of(result.drop_vars("range").isel(range=slice(None, None, -1)))
    assert evidence in layover.describe(False)
    assert (layover.look.step < 0).all() == (evidence != "assumption")


def test_a_window_that_reads_a_stand_beyond_its_end_yields_to_the_ground_there(root):
    flight = Flight()
    result = flight.result().assign_attrs(window="1x15")
    result["height"] = result.height.rolling(range=8, min_periods=1).max()
    (path,) = io.export_layers(result, root / "h.tif", resolution=2)
    np.testing.assert_array_equal(flight.sampled(path, ACROSS), canopy(ACROSS))


def test_the_flag_and_an_unknown_look_keep_the_layover(root, cli):
    flight, spill = Flight(), [FRONT - 25, BACK - 25]
    result = flight.result()
    io.write_dataset(result, root / "fit.nc")
    assert "canopy's top" in cli("export", root / "fit.nc", "-o", root / "new.tif").out
    kept = cli("export", root / "fit.nc", "-o", root / "old.tif", "--keep-layover")
    assert not kept.err
    assert flight.sampled(root / "new.tif", spill).tolist() == [LOW, TALL]
    assert flight.sampled(root / "old.tif", spill).tolist() == [TALL, LOW]
    for reason, unknown in {
        "no incidence": result.drop_vars("incidence"),
        "no ground_height": result.drop_vars("ground_height"),
        "from row to row": result.assign(incidence=("azimuth", 0.7 + ALONG / 1e4)),
    }.items():
        with pytest.warns(DataWarning, match=f"Layover is not corrected, since .*{reason}"):
            io.export_layers(unknown, root / "unknown.tif", overwrite=True)
        assert flight.sampled(root / "unknown.tif", spill).tolist() == [TALL, LOW]


def test_a_lake_stays_put_is_counted_and_can_be_left_out(root, cli):
    flight = Flight()
    result = flight.result()
    lake, hole = {"range": slice(150, 170)}, {"range": slice(20, 30)}  # 317 to 357 m; 42 to 61 m
    result["height"][lake], result["status"][lake] = 70, Status.POOR_FIT
    result["height"][hole], result["status"][hole] = np.nan, Status.NO_DATA
    result["latitude"][{"range": slice(100, 110)}] = np.nan
    io.write_dataset(result, root / "fit.nc")
    said = cli("export", root / "fit.nc", "-o", root / "all").err
    assert "480 of 4,800 cells that are not good (480 poor_fit)" in said
    assert "pixels that layover hid" in said
    assert not cli("export", root / "fit.nc", "-o", root / "good", "--good-only").err
    across, nan = [56, 100, 135, 200, 256, 340, 400], np.nan
    for name, expected in {
        "all/height": [nan, LOW, LOW, TALL, nan, 70, LOW],
        "good/height": [nan, LOW, nan, TALL, nan, nan, LOW],
        "good/status": [1, 0, 7, 0, 255, 5, 0],
    }.items():
        np.testing.assert_array_equal(flight.sampled(root / f"{name}.tif", across), expected)
    assert cli("export", root / "fit.nc", "-o", root / "good.nc", "--good-only").code == 0
    maps = xr.load_dataset(root / "good.nc", engine="h5netcdf")
    np.testing.assert_array_equal(np.isfinite(maps.height), maps.status == 0)
    assert (
        "Drop --good-only"
        in cli("export", root / "fit.nc", "-o", root / "a.zarr", "--good-only").err
    )


def test_compare_matches_rasters_shots_and_other_fits_on_the_ground(root, cli):
    flight = Flight(heading=0, surface="canopy", slope=0.1)
    result = flight.result()
    west, south = TO_UTM.transform(9, 60)
    place = {"crs": "EPSG:32632", "transform": rasterio.Affine(1, 0, west, 0, -1, south + 100)}
    # On the ellipsoid, a degree of longitude is 0.3% longer here than on the flight's sphere.
    lidar = tiff(root / "lidar.tif", np.tile(canopy(np.arange(500) / 1.003), (130, 1)), **place)
    assert np.mean(abs(np.subtract(*compare(result, lidar).pairs())) > 1) < 0.03
    assert compare(result, lidar, keep_layover=True).rmse > 4
    other = Flight(heading=0, incidence=0.9).result()
    assert np.mean(abs(np.subtract(*compare(result, other).pairs())) > 1) < 0.03

    io.write_dataset(result, root / "fit.nc")
    shots = flight.shots(root / "shots.csv", np.append(ACROSS, 700))
    scored = json.loads(cli("compare", root / "fit.nc", shots, "--json").out)
    assert (scored["cells"], scored["rmse"]) == (len(ACROSS), 0)
    assert "skipped 1 outside" in scored["notes"][-1]
    assert compare(result, shots, keep_layover=True).rmse > 4
    assert compare(result, shots, good_only=True).cells == pytest.approx(len(ACROSS) - 15, abs=2)


@pytest.mark.filterwarnings("ignore::mbpolinsar.errors.DataWarning")
@pytest.mark.parametrize("surface", ["terrain", "canopy"])
def test_a_fit_and_its_section_match_shots_with_their_tops(root, surface):
    flight = Flight(surface=surface, side=-90)
    truth = flight.result()
    stack = noise_stack().isel(range=np.arange(200) % 30).assign(truth.coords)
    stack = stack.assign(seen=0.8 * truth.height, under=truth.ground_height, dem=truth.dem)
    stack["incidence"] = truth.incidence

    def read(tile, recipe):
        maps = {"height": "seen", "ground_height": "under"}
        return Estimate({k: Variable(tile.maps[v], "m", k) for k, v in maps.items()}, {})

    options = {"method": Method("reads maps", read), "window": 5, "looks": 25}
    options["parameters"] = {"seen": "seen", "under": "under"}
    across = np.linspace(BACK - 12, BACK - 4, 40)  # the image has scrub at these positions
    shots = flight.shots(root / "shots.csv", across, np.linspace(0, 69, 40))
    result = fit(stack, lidar=shots, **options)
    assert "canopy's top" in result.lidar_shots
    assert float(result.height.max()) == pytest.approx(TALL, abs=1)
    # In the middle of the stand, the flag changes nothing but the note.
    middle = flight.shots(root / "middle.csv", across - 70, np.linspace(0, 69, 40))
    kept = fit(stack, lidar=middle, keep_layover=True, **options)
    assert "on the flattening surface" in kept.lidar_shots
    assert "canopy's top" in Layover.of(result).describe(False)
    for keep, height in ((False, TALL), (True, LOW)):
        line = section(stack, result, 12, channels="HH", lidar=shots, keep_layover=keep)
        assert np.median(truth.height[0].values[line.lidar_cell.round().astype(int)]) == height


def test_export_knows_a_tomogram(root):
    power = (*IMAGE, "channel", "z"), np.ones((24, 200, 1, 3))
    tomogram = xr.Dataset({"power": power, "looks": (IMAGE, np.ones((24, 200)))})
    with pytest.warns(DataWarning, match="The power is left out"):
        assert [file.stem for file in io.export_layers(tomogram, root / "maps")] == ["looks"]
    with pytest.raises(InputError, match="each channel and height"):
        io.export_layers(tomogram, root / "power.tif")
