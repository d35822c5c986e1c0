import dask.array
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from mbpolinsar.errors import InputError
from mbpolinsar.io import open_stack
from mbpolinsar.stack import normalise_stack, stack_from_arrays
from mbpolinsar.stack.lazy import lazy_variable
from tests.io.forest import INCIDENCE, KZ, POLS, SHAPE, SLC, assert_holds_forest, fitted, multilook

DIMS = ("track", "pol", "azimuth", "range")
MATRIX = ("azimuth", "range", "row", "col")


def raw(slc=SLC, pol=POLS, **attributes):
    variables = {"slc": (DIMS, slc, attributes), "kz": ("track", KZ), "incidence": INCIDENCE}
    return xr.Dataset(variables, {"pol": list(pol), "track": [0, 1, 2]})


def compound(names):
    return raw(SLC.view([(name, "f4") for name in names]))


def matrices(values, pol=POLS, dims=MATRIX, **attributes):
    dataset = raw().drop_dims("pol").assign(covariance=(dims, values, attributes), looks=9)
    return dataset.assign_coords(pol=list(pol)) if pol else dataset


def covariance(*channels):
    return multilook(np.stack(channels, axis=1).reshape(-1, *SHAPE))


HH, HV, VV = SLC.swapaxes(0, 1)
PLAIN = covariance(HH, HV, VV)
PAULI = covariance(HH + VV, HH - VV, 2 * HV) / 2
BLOCKS = PLAIN.reshape(16, 12, 3, 3, 3, 3)
VARIATIONS = {
    "lower case": raw(pol=["hh", "hv", "vv"]).rename(slc="SLC", azimuth="Azimuth"),
    "bytes": raw(pol=[b"HH", b"HV", b"VV"]),
    "VH alone": raw(pol=["HH", "VH", "VV"]),
    "HV and VH": raw(np.stack([HH, HV + 0.1, HV - 0.1, VV], 1), ["HH", "HV", "VH", "VV"]),
    "empty VH": raw(np.stack([HH, HV, 0 * HV, VV], 1), ["HH", "HV", "VH", "VV"]),
    "complex128": raw(SLC.astype(complex)),
    "compound": compound(["real", "imag"]),
    "parts": raw().assign(slc=((*DIMS, "complex"), np.stack([SLC.real, SLC.imag], -1))),
    "degrees": raw().assign(incidence=((), 40, {"units": "Degrees"})),
    "kz in degrees": raw().assign(kz=("track", np.degrees(KZ), {"units": "deg m-1"})),
    "kz transposed": raw().assign(kz=(("range", "track"), np.tile(KZ, (36, 1)))),
    "upper triangle": matrices(np.triu(PLAIN)),
    "lower triangle": matrices(np.tril(PLAIN)),
    "columns first": matrices(PLAIN.T, dims=MATRIX[::-1]),
    "pauli": matrices(PAULI, None, basis="Pauli"),
    "pauli labels": matrices(PAULI, ["HH+VV", "HH-VV", "2HV"]),
    "four channels": matrices(covariance(VV, HV, HV, HH), ["vv", "vh", "hv", "hh"]),
    "blocks": matrices(BLOCKS, dims=("azimuth", "range", "track", "pol", "track2", "pol2"))
    .isel(track=[2, 0, 1], track2=[2, 0, 1])
    .transpose("pol2", "track", ...),
}


# xarray cannot write compound types; the next test reads one from a file.
@pytest.mark.parametrize(
    ("name", "storage"),
    [
        (name, storage)
        for name in VARIATIONS
        for storage in ("memory", "dask", "file")
        if (name, storage) != ("compound", "file")
    ],
)
def test_ordinary_variation_gives_the_same_stack(name, storage, root):
    dataset = VARIATIONS[name]
    if storage == "file":
        dataset.to_netcdf(root / "stack.nc", engine="h5netcdf")
        stack = open_stack(root / "stack.nc")
    else:
        stack = normalise_stack(dataset.chunk(20) if storage == "dask" else dataset)
    data = stack["slc" if "slc" in stack else "covariance"]
    assert (data.dtype, bool(data.chunks)) == (np.complex64, storage == "dask")
    assert tuple(stack["pol"].values) == POLS
    assert_holds_forest(stack)
    xr.testing.assert_identical(normalise_stack(stack), stack)


def test_netcdf_compound_with_other_field_names(root):
    import h5netcdf

    raw().drop_vars("slc").to_netcdf(root / "stack.nc", engine="h5netcdf")
    with h5netcdf.File(root / "stack.nc", "a") as file:
        file.dimensions.update(azimuth=48, range=36)
        kind = file.create_cmptype(np.dtype([("real", "f4"), ("imag", "f4")]), "pair")
        file.create_variable("slc", DIMS, kind)[:] = SLC.view(kind.dtype)
    assert_holds_forest(open_stack(root / "stack.nc"))


@given(st.permutations(DIMS), st.permutations(range(3)), st.permutations(range(3)))
def test_any_order(dims, tracks, channels):
    assert_holds_forest(normalise_stack(raw().isel(track=tracks, pol=channels).transpose(*dims)))


@pytest.mark.parametrize("stored", [-9999, -9999 - 9999j])
def test_declared_fill_becomes_nan(stored):
    slc, kz = SLC.copy(), np.tile(KZ[:, None], 36)
    slc[1, :, :4], kz[2, :5] = stored, -9999
    dataset = raw(slc, _FillValue=-9999.0)
    stack = normalise_stack(dataset.assign(kz=(("track", "range"), kz, {"nodata": -9999})))
    np.testing.assert_array_equal(np.isnan(stack["slc"]), slc == stored)
    np.testing.assert_array_equal(np.isnan(stack["kz"]), kz == -9999)


def test_fill_declared_in_a_file(root):
    slc = SLC.copy()
    slc[1, :, :4], slc[2, :, :, 0] = -9999, -9999 - 9999j
    raw(slc, _FillValue=np.complex64(-9999)).to_netcdf(root / "stack.nc", engine="h5netcdf")
    np.testing.assert_array_equal(np.isnan(open_stack(root / "stack.nc")["slc"]), slc != SLC)


@pytest.mark.parametrize("scale", [1e-7, 1e7])
def test_amplitude_scale_leaves_the_heights(scale, stack):
    scaled = fitted(stack_from_arrays(SLC * scale, KZ, INCIDENCE))
    np.testing.assert_allclose(scaled["height"], fitted(stack)["height"], atol=0.05)


def test_different_footprints_leave_the_other_cells(stack):
    slc = SLC.copy()
    slc[1, :, :12], slc[2, :, :, -12:] = 0, np.nan
    result = fitted(stack_from_arrays(slc, KZ, INCIDENCE))
    np.testing.assert_allclose(result["height"][1:, :-1], fitted(stack)["height"][1:, :-1], 1e-3)


def test_a_window_of_a_huge_stack_reads_only_that_window():
    sizes, counts = {"range": 10**5, "pol": 4, "track": 3, "azimuth": 10**6}, []

    def read(window):
        shape = [len(range(n)[axis]) for n, axis in zip(sizes.values(), window, strict=True)]
        counts.append(np.prod(shape))
        return np.ones(shape)

    slc = lazy_variable(sizes, complex, read)
    dataset = xr.Dataset({"slc": slc, "kz": ("track", KZ), "incidence": 0.7})
    stack = normalise_stack(dataset.assign_coords(pol=["vv", "vh", "hv", "hh"]))
    assert sum(counts) < 10_000
    counts.clear()
    assert stack["slc"][..., 500:510, 70:90].values.shape == (3, 3, 10, 20)
    assert counts == [3 * 4 * 10 * 20]


def test_arrays_with_maps_and_dask():
    slc, mask = dask.array.from_array(SLC[:, :2]), np.indices(SHAPE)[0] % 2
    kz = np.tile(KZ[:, None], 36)
    stack = stack_from_arrays(slc, kz, np.full(36, INCIDENCE), ["hv", "hh"], mask=mask)
    assert stack["slc"].chunks
    np.testing.assert_array_equal(stack["slc"], SLC[:, 1::-1])
    np.testing.assert_array_equal(stack["mask"], mask == 1, strict=True)
    with pytest.raises(InputError, match="Mismatched shapes: kz"):
        stack_from_arrays(SLC, KZ[:2], INCIDENCE)
    with pytest.raises(InputError, match="Did you mean 'latitude'"):
        stack_from_arrays(SLC, KZ, INCIDENCE, latitud=mask)


REFUSALS = {
    "kz is missing.": raw().drop_vars("kz"),
    "kz is missing: it holds no finite": raw().assign(kz=("track", KZ * np.nan)),
    "incidence is missing": raw().drop_vars("incidence"),
    "real-valued": raw(abs(SLC)),
    "only one track": raw().isel(track=[0]),
    "baselines are zero": raw().assign(kz=("track", [0.1, 0.1, 0.1])),
    "40 cannot be radians": raw().assign(incidence=40.0),
    "range_slope exceeds": raw().assign(range_slope=12.0),
    "'grad' of incidence": raw().assign(incidence=((), 1.0, {"units": "grad"})),
    "Mismatched shapes: kz": raw().assign(kz=(("track", "y"), np.ones((3, 5)))),
    "Mismatched shapes: covariance": matrices(PLAIN[..., :6, :6]),
    "HH is duplicated": raw(pol=["HH", "hh", "VV"]),
    "Track 1 is duplicated": raw().assign_coords(track=[0, 1, 1]),
    "hold the same samples": raw(SLC[[0, 1, 1]]),
    "Unknown polarisation 'RH'": raw(pol=["RH", "HV", "VV"]),
    "no pol coordinate": raw().drop_vars("pol"),
    "limit of 128": raw().isel(track=[0] * 129),
    "neither slc nor covariance": raw().drop_vars("slc"),
    "looks is missing": matrices(PLAIN).drop_vars("looks"),
    "ambiguous": matrices(PLAIN, dims=("azimuth", "range", "a", "b")),
    "not Hermitian": matrices(PLAIN[..., ::-1]),
    "mix bases": matrices(PLAIN, ["HH", "HH-VV", "VV"]),
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_refusals_name_file_and_cause(cause):
    dataset = REFUSALS[cause].copy()
    dataset.encoding["source"] = "mine.nc"
    with pytest.raises(InputError, match=f"^mine.nc: .*{cause}"):
        normalise_stack(dataset)
