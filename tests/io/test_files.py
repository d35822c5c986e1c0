import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from mbpolinsar.errors import InputError
from mbpolinsar.io import native, open_dataset, open_stack, read_polsarpro, write_dataset
from mbpolinsar.io.atomic import check_output, replacing
from mbpolinsar.io.text import read_text, read_toml
from tests.io import products
from tests.io.forest import assert_holds_forest

CONTAINERS = pytest.mark.parametrize("name", ["stack.nc", "stack.zarr"])


@CONTAINERS
def test_plain_xarray_reads_what_we_write(name, stack, root):
    write_dataset(stack.chunk(azimuth=(5, 43)), root / name)
    loaded = xr.load_dataset(root / name, engine="zarr" if "zarr" in name else "h5netcdf")
    xr.testing.assert_identical(loaded, stack.assign_attrs(format_version=1))


def test_a_file_of_format_version_1_opens_whole():
    stack = open_stack(Path(__file__).parent / "data/stack-version-1.nc").load()
    ramp = np.arange(1, 73).reshape(2, 3, 4, 3)
    np.testing.assert_array_equal(stack["slc"], (ramp - 0.5j * ramp).astype("c8"), strict=True)
    assert list(stack["pol"].values) == ["HH", "HV", "VV"]
    assert list(stack["acquisition"].values) == ["primary", "secondary"]
    np.testing.assert_allclose(stack["kz"], [[0, 0, 0], [0.12, 0.11, 0.1]])
    np.testing.assert_array_equal(stack["mask"], ramp[0, 0] > 1, strict=True)
    layers = {"incidence": 0.7, "range_slope": 0.1, "ground_height": 2, "latitude": 48}
    for name, value in (layers | {"longitude": 12}).items():
        np.testing.assert_allclose(stack[name], np.full((4, 3), value))
    assert stack.attrs == {"wavelength": 0.23, "format_version": 1}


@CONTAINERS
def test_import_streams_block_by_block(name, root, monkeypatch):
    shape = (400, 1000)
    for folder in (root / "a", root / "b"):
        for file in ("s11.bin", "s12.bin", "s22.bin"):
            products.put(folder / file, 1j, "<c8", shape=shape)
        products.config(folder, shape)
    stack = read_polsarpro(root / "a", root / "b", kz=[0.1])
    write_dataset(stack.isel(azimuth=slice(2)), root / name)  # loads the libraries
    monkeypatch.setattr(native, "_BLOCK_BYTES", 2**20)
    tracemalloc.start()
    write_dataset(stack, root / name, overwrite=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < stack["slc"].nbytes / 2
    assert (open_stack(root / name)["slc"][1, 2] == 1j).all()


@CONTAINERS
def test_an_output_is_replaced_only_on_request_and_when_complete(name, stack, root):
    def fail(block):
        raise RuntimeError("disk full")

    write_dataset(stack, root / name)
    with pytest.raises(InputError, match="--overwrite"):
        write_dataset(stack, root / name)
    broken = stack.chunk()
    broken["extra"] = broken["slc"].copy(data=broken["slc"].data.map_blocks(fail, dtype="c8"))
    with pytest.raises(RuntimeError, match="disk full"):
        write_dataset(broken, root / name, overwrite=True)
    assert [entry.name for entry in root.iterdir()] == [name]
    assert_holds_forest(open_stack(root / name))
    with pytest.raises(InputError, match="alter the input"):
        write_dataset(open_stack(root / name), root / name, overwrite=True)
    write_dataset(stack.isel(range=slice(5)), root / name, overwrite=True)
    assert open_stack(root / name).sizes["range"] == 5


def test_a_folder_with_the_users_files_is_never_replaced(root):
    for text in ("old", "new"):
        with replacing(root / "out", overwrite=True) as temporary:
            temporary.mkdir()
            (temporary / text).write_text(text)
    assert [file.name for file in (root / "out").glob("[!.]*")] == ["new"]
    (root / "out/thesis.tex").write_text("mine")
    for path, cause in [("out", "never replaced"), ("absent/out.nc", "does not exist")]:
        with pytest.raises(InputError, match=cause):
            check_output(root / path, overwrite=True)


def test_unreadable_containers_are_named(stack, root):
    stack.assign_attrs(format_version=2).to_netcdf(root / "newer.nc", engine="h5netcdf")
    write_dataset(stack, root / "cut.nc")
    products.cut(root / "cut.nc")
    (root / "notes.txt").write_text("not a stack")
    causes = {"newer.nc": "Upgrade", "cut.nc": "truncated", "notes.txt": "mbpolinsar import"}
    for name, cause in (causes | {".": "not a Zarr store", "absent": "does not exist"}).items():
        with pytest.raises(InputError, match=cause):
            open_dataset(root / name)
    with replacing(root / "running.nc") as temporary:
        stack.to_netcdf(temporary, engine="h5netcdf")
        with pytest.raises(InputError, match="unfinished"):
            open_dataset(temporary)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_text_encodings(encoding, newline, root):
    (root / "a.toml").write_text('Name = "Forêt"\n[[Track]]\nKZ = 1\n', encoding, newline=newline)
    assert read_toml(root / "a.toml") == {"name": "Forêt", "track": [{"kz": 1}]}


def test_text_that_would_need_a_guess_is_refused(root):
    path = root / "a.toml"
    for content, cause in [(b"a = 1\nb = '\xea'", "line 2"), (b"a = 1\nA = 2", "twice")]:
        path.write_bytes(content)
        with pytest.raises(InputError, match=cause):
            read_toml(path)
    path.write_bytes(b"35\xb0")
    assert read_text(path, legacy=True) == "35°"
