"""Input that no reader foresaw: the message says what it is. Spellings of a name are one name."""

import gzip
import os
import subprocess
import sys
import unicodedata
import zipfile

import numpy as np
import pytest
import rasterio.shutil
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

from mbpolinsar import io
from mbpolinsar.errors import DataWarning, InputError, unknown_name
from mbpolinsar.io.series_manifest import read_series_manifest
from mbpolinsar.stack import normalise_stack
from tests.io import orbiting, products
from tests.io.forest import INCIDENCE, KZ, POLS, SHAPE, SLC, assert_holds_forest
from tests.io.products import edit

FLIGHT = orbiting.Flight()
COMMANDS = ["polsarpro", "uavsar", "kapok", "rat", "biomass", "snap", "gamma", "nisar", "rasters"]


def written(path, content):
    path.write_bytes(content)
    return path


def zipped(root):
    with zipfile.ZipFile(root / "order.zip", "w") as archive:
        archive.writestr("order/config.txt", "Nrow")
    return root / "order.zip"


def saved(save, path):
    save(path, {"slc": SLC}) if save is savemat else save(path, SLC)
    return path


def safe(root):
    (root / "S1A_IW_SLC.SAFE").mkdir()
    return root / "S1A_IW_SLC.SAFE"


INPUTS = {
    "import polsarpro": lambda root: products.polsarpro_s2(root)[0],
    "import biomass": lambda root: products.biomass(root)[0],
    "import snap": lambda root: orbiting.snap(root, FLIGHT),
    "import gamma": lambda root: orbiting.gamma(root, FLIGHT)[0],
    "import nisar": lambda root: orbiting.nisar(root, FLIGHT)[0],
    "import rasters": products.rasters,
    "import matlab": lambda root: saved(savemat, root / "a.mat"),
    "single raster": lambda root: products.tiff(root / "a.tif", SLC[0]),
    "List it in a TOML": lambda root: products.envi(root / "a.slc", SLC[0, 0]),
    "Unpack it": zipped,
    "an archive": lambda root: written(root / "a.nc", gzip.compress(b"stack")),
    "stack_from_arrays": lambda root: saved(np.savez, root / "a.npz"),
    "web page": lambda root: written(root / "a.h5", b"\n<!DOCTYPE html><title>Log in</title>"),
    "git lfs pull": lambda root: written(root / "a.nc", b"version https://git-lfs.github.com/"),
    "is empty": lambda root: written(root / "a.dim", b""),
    "Coregister it": safe,
}


@pytest.mark.parametrize("words", INPUTS)
def test_every_reader_says_what_it_was_given(words, root, cli):
    path = INPUTS[words](root)
    others = (["import", name] for name in COMMANDS if words != f"import {name}")
    for command in (*others, ["fit"], ["tomogram"], ["info"]):
        outcome = cli(*command, path, *["-o", root / "out.nc"] * (command != ["info"]))
        assert (outcome.code, words in outcome.err) == (1, True), (command, outcome.err)


def test_a_folder_of_two_formats_keeps_its_readers_own_message(root):
    orbiting.snap(root, FLIGHT)
    products.cut(orbiting.gamma(root, FLIGHT)[4])
    with pytest.raises(InputError, match="truncated"):
        io.read_gamma(root)


def test_a_stack_that_is_open_for_writing_or_imported_again(root, stack):
    io.write_dataset(stack, path := root / "stack.nc")
    with pytest.raises(InputError, match="is a stack"):
        io.read_kapok(path)
    hold = f"import h5py; f = h5py.File({str(path)!r}, 'a'); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", hold], **pipes) as notebook:
        notebook.stdout.readline()
        with pytest.raises(InputError, match="is locked"):
            io.open_stack(path)
        notebook.communicate(b"\n")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"a_hh.slc"', r'"C:\Users\a_hh.slc"', "forward slashes"),
        ('"a_hh.slc"', r"'C:\Users\a_hh.slc'", "a Windows path"),
        ('"a_hh.slc"', r'"pass\b_hh.slc"', "forward slashes"),
        ('"a_hh.slc"', "a_hh.slc", "in quotes"),
        ('"a_hh.slc"', "\u201ca_hh.slc\u201d", "curly quotes"),
        ('"a_hh.slc"', '"~/a_hh.slc"', "home folder"),
        ('"a_hh.slc"', '"./"', "but a folder"),
        ("0.238", "0,238", "decimal point"),
        ("incidence_deg = 4", "incidence_deg = -10", "not a heading"),
        ("incidence_deg = 4", "incidence = 4", "give it as incidence_deg"),
    ],
)
def test_slips_in_a_listing(old, new, cause, root):
    edit(path := products.rasters(root), old, new)
    with pytest.raises(InputError, match=cause):
        io.read_rasters(path)


@pytest.mark.parametrize("command", ["fit", "info"])
def test_a_platform_that_jax_cannot_start(command, root, stack):
    io.write_dataset(stack, root / "stack.nc")
    words = [sys.executable, "-m", "mbpolinsar", command, root / "stack.nc"]
    words += ["-o", root / "result.nc"] * (command == "fit")
    done = subprocess.run(words, env=os.environ | {"JAX_PLATFORMS": "abacus"}, capture_output=True)
    assert done.stderr.startswith(b"Error: JAX_PLATFORMS is 'abacus'")


@given(st.text("aZéÅñß_", min_size=1), st.sampled_from([str.upper, str.lower, str]))
def test_another_spelling_is_pointed_out(name, case):
    spelt = unicodedata.normalize("NFD", case(name))
    message = str(unknown_name("layer", spelt, ["height", name]))
    assert f"Did you mean '{name}'? The names differ only in letter case or Unicode" in message


def test_files_are_found_under_any_spelling(root):
    path = products.rasters(root)
    (folder := root / unicodedata.normalize("NFD", "Été")).mkdir()
    (root / "c.tif").rename(folder / "C.TIF")
    edit(path, '"c.tif"', r"'été\c.tif'")
    assert_holds_forest(io.read_rasters(path))
    if not (root / "Stack.toml").exists():  # as it would where the system ignores case
        with pytest.raises(InputError, match=r"stack.toml does: the names differ only in letter"):
            io.read_rasters(root / "Stack.toml")
        first, *others = products.polsarpro_s2(root)
        (first / "S11.BIN").write_bytes(b"")
        with pytest.warns(DataWarning, match="s11.bin hides S11.BIN"):
            io.read_polsarpro(first, *others, flat_earth="rad", incidence_deg=40)


def test_a_stacks_names_in_capitals(stack):
    given = stack.assign_attrs(Range_Resolution=2.5).assign(DEM=xr.Variable((), 100.0))
    with pytest.warns(DataWarning, match="DEM is not used as dem"):
        assert normalise_stack(given).attrs["range_resolution"] == 2.5


@pytest.mark.parametrize(("day", "plants"), [(2, ["Maïs"] * 2), (1, ["Maïs", "MAÏS"])])
def test_a_plant_under_two_spellings(day, plants, root):
    (root / "a.nc").touch()
    (root / "list.csv").write_text(f"file,plant,day\na.nc,Maïs,1\na.nc,MAÏS,{day}\n", "utf-8")
    with pytest.warns(DataWarning, match="differ only in letter case"):
        assert [m.labels["plant"] for m in read_series_manifest(root / "list.csv")] == plants


@pytest.mark.parametrize("form", ['HDF5:"{}"://a/{}', "hdf5:{}:/a/{}", 'NETCDF:"{}":/a/{}'])
def test_subdatasets_are_read_the_right_way_up(form, root, cli):
    text = f"incidence = {INCIDENCE}\n"
    for track, images in enumerate(SLC):
        text += f"[[track]]\nkz = {KZ[track]}\n"
        layers = {pol: (("y", "x"), image) for pol, image in zip(POLS, images, strict=True)}
        layers["rows"] = ("y", "x"), np.indices(SHAPE, "f4")[0]
        xr.Dataset(layers).to_netcdf(root / f"{track}.nc", group="a", engine="h5netcdf")
        text += "".join(f"{pol} = '{form.format(f'{track}.nc', pol)}'\n" for pol in POLS)
    (path := root / "stack.toml").write_text(text)
    assert_holds_forest(stack := io.read_rasters(path))
    known = io.add_raster(stack, "ground_height", form.format(root / "0.nc", "rows"))
    np.testing.assert_array_equal(known["ground_height"], np.indices(SHAPE)[0])
    outcome = cli("import", "rasters", path, "-o", root / "1.nc", "--overwrite")
    assert "would alter the input" in outcome.err
    for wrong in (form.format("0.nc", "VH"), "0.nc"):
        path.write_text(text.replace(form.format("0.nc", "HH"), wrong))
        with pytest.raises(InputError, match=r"Name one of its datasets, such as .*a/HH"):
            io.read_rasters(path)


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_gdals_own_netcdf_keeps_its_way_up(root, stack):
    rows = np.indices(SHAPE, "f4")[0]
    rasterio.shutil.copy(products.tiff(root / "a.tif", rows), root / "a.nc", driver="netCDF")
    for name in (root / "a.nc", f'NETCDF:"{root / "a.nc"}":Band1'):
        np.testing.assert_array_equal(io.add_raster(stack, "dem", name)["dem"], rows)


def test_a_subdataset_of_half_floats(root):
    orbiting.nisar(root, FLIGHT)
    inside = "science/LSAR/RSLC/swaths/frequencyA/HH"
    tracks = (f"[[track]]\nkz = {n}\nhh = 'HDF5:\"pass{n}.h5\"://{inside}'\n" for n in range(3))
    (root / "stack.toml").write_text("incidence_deg = 40\n" + "".join(tracks))
    slc = io.read_rasters(root / "stack.toml")["slc"]
    np.testing.assert_allclose(slc[:, 0], FLIGHT.slc[:, 0], atol=4e-3)
