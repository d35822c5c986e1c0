"""What suppliers' products hold besides their images, and how their versions differ."""

import re
import shutil
import struct
import warnings

import h5py
import numpy as np
import pytest
import rasterio.warp

from mbpolinsar import io
from mbpolinsar.errors import DataWarning, InputError
from mbpolinsar.io.assemble import parsed_time, time_in_name
from mbpolinsar.io.formats.uavsar_annotation import Annotation
from mbpolinsar.io.gdal import gdal_image
from tests.io import products
from tests.io.forest import INCIDENCE, KZ, RAMP, SHAPE, SLC, assert_holds_forest
from tests.io.products import edit, put

pytestmark = pytest.mark.filterwarnings("error::mbpolinsar.errors.DataWarning")

ROW, COLUMN = np.indices(SHAPE)
SKP = "skpPhaseCalibration/skpCalibrationPhaseScreen"
PRIMARY = "15tmpsar0304"


def tables(root):
    for path in sorted(root.rglob("*_lut.nc")):
        with h5py.File(path, "a") as file:
            yield file


def hillside(slope, spacing, columns):
    """The heights along a line of samples `spacing` apart in slant range."""
    return spacing * np.arange(columns) * np.sin(slope) / np.sin(INCIDENCE - slope)


def test_nested_biomass_of_a_later_processor(root):
    for folder in products.biomass(root):
        (outer := root / "order" / f"{folder.name}_product").mkdir(parents=True)
        folder.rename(outer / folder.name)
    for file in tables(root):
        file.move("geometry/terrainSlope", "geometry/rangeTerrainSlope")
        file["geometry/latitude"][-1] = file["geometry/longitude"][-1] = 0
    stack = io.read_biomass(root)
    assert_holds_forest(stack)
    assert io.read_biomass(*(root / "order").iterdir()).sizes["track"] == 3
    np.testing.assert_allclose(stack["range_slope"], np.radians(0.5), rtol=1e-6)
    np.testing.assert_allclose(stack["latitude"], np.where(ROW < 40, ROW * 1e-4 - 3, np.nan))
    assert stack["time"][1] == np.datetime64("2017-02-03T16:43:50.5")
    assert stack.attrs["range_resolution"] == pytest.approx(24.98, abs=0.01)
    assert (stack.attrs["range_filtered"], stack.attrs["kz_includes_slope"]) == (1, 0)
    np.testing.assert_allclose(stack["range"][:2], [749481.145, 749496.135], atol=1e-3, rtol=0)
    assert stack["azimuth"][10] == pytest.approx(67)


@pytest.mark.parametrize(
    "name", ["geometry/terrainSlope", "geometry/height", "geometry/latitude", SKP, f"{SKP}Quality"]
)
def test_a_missing_biomass_layer_draws_a_warning(name, root):
    products.biomass(root)
    for file in tables(root):
        del file[name]
    word = "SKP screen" if name == SKP else name.split("/")[1]
    with pytest.warns(DataWarning, match=word):
        assert word in io.read_biomass(root).attrs["history"]


def test_the_skp_screen_is_confined_to_the_forest_mask_only_by_a_threshold(root):
    products.biomass(root)
    for file in tables(root):
        file[f"{SKP}Quality"][:, 6:] = 0
        file[f"{SKP}Quality"][:, 9:] = -9999
    assert_holds_forest(io.read_biomass(root))
    tag = "skpCalibrationPhaseScreenQualityThreshold"
    for path in root.rglob("*_annot.xml"):
        edit(path, "</mainAnnotation>", f"<q><{tag}>0.5</{tag}></q></mainAnnotation>")
    slc, flattened = (io.read_biomass(root, screens=s)["slc"].values for s in ("skp", "geometry"))
    np.testing.assert_allclose(slc[..., :16], SLC[..., :16], atol=2e-4)
    np.testing.assert_allclose(slc[..., 18:], flattened[..., 18:], atol=2e-4)


NOISE = np.random.default_rng(0).normal(size=(*SLC.shape, 2)) @ [1, 1j]


@pytest.mark.parametrize(
    ("applied", "calibration", "correction", "has_skp", "slc", "warning"),
    [
        ("none", "false", "true", False, SLC, None),
        ("none", "true", "true", False, SLC, None),  # the SKP step gave up
        ("none", "false", "true", True, NOISE, "never ran"),
        ("none", "true", "true", True, SLC, "clearly not flattened"),
        ("flattening", "true", "true", False, SLC, "clearly flattened"),
        ("flattening", "true", "false", True, SLC, "clearly flattened"),
    ],
    ids=lambda value: "" if isinstance(value, np.ndarray) else None,
)
def test_biomass_is_flattened_once(applied, calibration, correction, has_skp, slc, warning, root):
    products.biomass(root, applied, slc)
    right = io.read_biomass(root, screens="geometry")["slc"].values
    for file in () if has_skp else tables(root):
        del file["skpPhaseCalibration"]
    for path in root.rglob("*_annot.xml"):
        text = re.sub(r"(?<=CalibrationFlag>)(true|false)", calibration, path.read_text())
        path.write_text(re.sub(r"(?<=CorrectionFlag>)(true|false)", correction, text))
    with warnings.catch_warnings(record=True, action="always") as caught:
        stack = io.read_biomass(root, screens="geometry")
    assert [warning in str(w.message) for w in caught] == [True] * bool(warning)
    np.testing.assert_array_equal(stack["slc"], right)
    forced = [io.read_biomass(root, screens="geometry", held=h) for h in ("none", "geometry")]
    turned = forced[1]["slc"].values * np.exp(1j * RAMP[:, None])
    np.testing.assert_allclose(forced[0]["slc"], turned, atol=2e-4)


def test_biomass_noise_is_kept_as_its_share_of_the_pauli_vectors_power(root):
    slc = SLC / abs(SLC) * np.array([1, 0.5, 2])[:, None, None]
    slc[..., :4, :] = np.nan
    products.biomass(root, slc=slc)
    assert "noise_share" not in io.read_biomass(root)
    for track, file in enumerate(tables(root), start=1):
        rising = track * (1 + 0.3 * np.arange(12)) + np.zeros((10, 1))
        for pol, level in (("HH", 0.01), ("XX", 0.004), ("VV", 0.02)):
            file[f"denoising/denoising{pol}"] = level * rising
        file["radiometry/sigmaNought"] = 0.4 + 0 * rising
    share = 2 * (0.01 + 2 * 0.004 + 0.02) * (1 + 0.1 * COLUMN) / (1 + 2 * 0.5**2 + 2**2)
    share[:4] = np.nan
    np.testing.assert_allclose(io.read_biomass(root)["noise_share"], share, rtol=1e-5)
    for path in root.rglob("*_annot.xml"):
        edit(path, "</sarImage>", "<pixelQuantity>Sigma-Nought</pixelQuantity></sarImage>")
    part = io.read_biomass(root)["noise_share"][20:30, 9:]
    np.testing.assert_allclose(part, 0.4 * share[20:30, 9:], rtol=1e-5)


def newer_fsar(root, antenna=""):
    """pha_dem is named by band alone and holds both phases, and pha_fe is zero."""
    products.fsar(root, "delivery")
    for file in list(root.rglob("pha_*")):
        track = 1 if "0302" in file.name else 2
        file.unlink()
        values = RAMP[track] * ("dem" in file.name)
        products.rat(file.with_name(file.name.replace("Lhh_t01", "L_tL02")), values)
    for file in [*root.rglob("slc_*"), *root.rglob("kz_*")]:
        file.rename(file.with_name(file.name.replace("_L", f"_L{antenna}")))
    return root / "RGI/RGI-SR"


def test_fsar_phases_of_every_campaign(root):
    newer_fsar(root / "new")
    assert_holds_forest(io.read_fsar(root / "new"))
    with pytest.raises(InputError, match="pha_fe files are zero"):
        io.read_fsar(root / "new", phase="flat")
    old = products.fsar(root / "old", "delivery")
    flat = io.read_fsar(old, phase="flat")["slc"]
    np.testing.assert_allclose(flat, SLC * np.exp(-0.25j * RAMP[:, None]), atol=2e-4)
    first, second = old.rglob("pha_fe*")
    first.unlink()
    with pytest.raises(InputError, match="no pha_fe file"):
        io.read_fsar(old)
    second.unlink()
    with pytest.warns(DataWarning, match="no pha_fe files"):
        io.read_fsar(old)


def test_fsar_antennas(root):
    newer_fsar(root, "1")
    assert_holds_forest(io.read_fsar(root))
    for file in list(root.rglob("slc_*")):
        products.rat(file.with_name(file.name.replace("_L1", "_L2")), 1j)
    with pytest.raises(InputError, match="--antenna"):
        io.read_fsar(root)
    assert_holds_forest(io.read_fsar(root, antennas=["1"]))


@pytest.mark.parametrize("valid", [0, 1])
def test_fsar_masks_and_parameters(valid, root):
    folder = newer_fsar(root)
    products.rat(folder / f"mask_{PRIMARY}_L_tL02.rat", np.where(COLUMN < 4, 1 - valid, valid))
    pair = f"{PRIMARY}_15tmpsar0302"
    products.rat(root / f"mask_{pair}_L_tL02.rat", np.where(ROW < 2, 1 - valid, valid))
    products.rat(folder / "mask_15tmpsar0302_L_tL02.rat", ROW[3:] % 2)  # before coregistration
    values = {"lambda": 0.226, "cbw": 1.5e8, "ps_az": 0.2, "ps_rg": 0.6, "rd": 2e-5, "band": "L"}
    entries = (f'<parameter name="{k}"><value>{v}</value></parameter>' for k, v in values.items())
    (root / f"pp_{PRIMARY}_Lhh_tL02.xml").write_text(f"<stexml>{''.join(entries)}</stexml>")
    stack = io.read_fsar(root)
    np.testing.assert_array_equal(stack["mask"], (COLUMN >= 4) & (ROW >= 2))
    assert stack.attrs["range_resolution"] == pytest.approx(0.9993, abs=1e-4)
    np.testing.assert_allclose(stack["range"][:2], [2997.925, 2998.525], atol=1e-3)
    assert (stack.attrs["wavelength"], float(stack["azimuth"][5])) == (0.226, 1)


def test_fsar_is_geocoded_with_its_tables(root):
    def image_position(east, north):
        along, across = 0.6 * east + 0.8 * north, 0.8 * east - 0.6 * north
        return along / 2, across / 3 + 0.5 * np.sin(along / 20)  # relief moves the range

    newer_fsar(root)
    north, east = np.mgrid[90:-80:-1, -10:160]
    rows, columns = image_position(east, north)
    inside = (rows >= 0) & (rows <= 47) & (columns >= 0) & (columns <= 35)
    for axis, values in (("az", rows), ("rg", columns)):
        path = root / f"GTC/GTC-LUT/sr2geo_{axis}_{PRIMARY}_L_tL02.rat"
        content = bytearray(products.rat(path, np.where(inside, values, -9999)).read_bytes())
        struct.pack_into("<h4d2h", content, 200, 1, 1, 1, 790_000 - 10, 9_970_000 - 79, -32, 2)
        path.write_bytes(content)
    stack = io.read_fsar(root)
    position = (stack[name].values.ravel() for name in ("longitude", "latitude"))
    x, y = np.array(rasterio.warp.transform("EPSG:4326", "EPSG:32732", *position))
    found = np.reshape(image_position(x - 790_000, y - 9_970_000), (2, *SHAPE))
    np.testing.assert_allclose(found, [ROW, COLUMN], atol=0.05)


@pytest.mark.parametrize("data_format", ["S2", "SPP", "T3"])
def test_polsarpros_own_list_of_folders(data_format, root):
    folders = products.polsarpro_s2(root)
    listing = folders[0] / "config_mult.txt"
    listing.write_text("\n".join(["3", data_format, *(f"{folder}/" for folder in folders), ""]))
    if data_format == "T3":
        with pytest.raises(InputError, match="not interferometric"):
            io.read_polsarpro(listing)
    else:
        assert_holds_forest(io.read_polsarpro(listing, flat_earth="rad", incidence_deg=40))


@pytest.mark.parametrize("corrected", [False, True])
def test_kapoks_slope_counts_once(corrected, root):
    with h5py.File(products.kapok(root / "scene.h5"), "a") as file:
        file["kz"].attrs["slope_corrected"] = corrected
        file["dem"][:] = hillside(0.2, 5.0, 12)
        file.attrs.update(cov_slant_range_pixel_spacing=5.0, cov_azimuth_pixel_spacing="N/A")
        file.attrs["tracks"] = [
            f"lopenp_TM140_16008_002_1602{d}_L090".encode() for d in (25, 26, 27)
        ]
    stack = io.read_kapok(root / "scene.h5")
    assert (stack.attrs["kz_includes_slope"], "range_slope" in stack) == (corrected, not corrected)
    np.testing.assert_allclose(stack.get("range_slope", 0.2), 0.2, atol=1e-5)
    np.testing.assert_allclose(np.diff(stack["range"]), 5)
    assert stack["time"][2] == np.datetime64("2016-02-27")


def test_uavsar_slope_times_and_bandwidth(root):
    path = products.uavsar(root, "baseline")
    for file in root.glob("*.llh"):
        position = np.fromfile(file, "<f4").reshape(-1, 18, 3)
        position[..., 2] = hillside(-0.2, 2 * 1.67, 18)
        position[..., 1] = (179.99 + 1e-3 * np.arange(18) + 180) % 360 - 180
        put(file, position)
    np.testing.assert_array_equal(io.read_uavsar(path)["time"], np.datetime64("2016-02-25"))
    text = path.read_text() + "Bandwidth (MHz) = 80.0\n"
    for hour, take in enumerate("724"):
        start = f"Start Time of Acquisition (&) = 25-Feb-2016 1{hour}:05:00 UTC ; a note\n"
        path.with_name(path.name.replace("_007_", f"_00{take}_")).write_text(text + start)
    stack = io.read_uavsar(path)
    np.testing.assert_allclose(stack["range_slope"], -0.2, atol=1e-4)
    np.testing.assert_allclose(stack["kz"][:, 0, 0], KZ, atol=1e-5)
    np.testing.assert_allclose(stack["longitude"] % 360, 180, atol=0.011)
    assert stack["time"][1] == np.datetime64("2016-02-25T11:05")
    assert stack.attrs["range_resolution"] == pytest.approx(1.8737, abs=1e-4)
    shutil.rmtree(root)
    delivered = io.read_uavsar(products.uavsar(root, "kz"))
    assert (delivered.attrs["kz_includes_slope"], "range_slope" in delivered) == (1, False)


def test_real_headers(shared, root):
    notes = Annotation(next((shared / "samples/uavsar").glob("lowman*")))
    start = parsed_time(notes.text("Start Time of Acquisition"), "%d-%b-%Y %H:%M:%S UTC")
    assert (start, notes.number("Bandwidth")) == (np.datetime64("2020-02-21T01:53:09"), 80)
    assert time_in_name(notes.tracks()[2]) == np.datetime64("2020-02-21")
    for header in (shared / "samples/isce").iterdir():
        shutil.copy(header, root)
    binary = put(root / "warped_winnipeg.slc", 1j, "<c8", shape=(250, 250))
    assert gdal_image(root / "warped_winnipeg.slc.vrt")[-1, -1] == 1j
    products.cut(binary, 0.9)
    for name in ("warped_winnipeg.slc", "warped_winnipeg.slc.vrt"):
        with pytest.raises(InputError, match="truncated"):
            gdal_image(root / name)
