import numpy as np
import pytest

import mbpolinsar
from mbpolinsar.errors import DataWarning
from mbpolinsar.models import RangeDecorrelation, TwoLayer
from mbpolinsar.pipeline import open_scene
from mbpolinsar.simulate import simulate
from tests.invert.reference import FOUR

INCIDENCE, SLOPE, STEP = 0.7, 0.15, 2.0
# A plane that faces the radar, sampled at equal steps of slant range r = y sin - z cos.
GROUND = np.arange(40) * STEP / (np.sin(INCIDENCE) - np.tan(SLOPE) * np.cos(INCIDENCE))
DEM = np.tile(100 + GROUND * np.tan(SLOPE), (30, 1))
IMAGE = "azimuth", "range"


@pytest.fixture(scope="module")
def hillside():
    stack = simulate(TwoLayer().replace(height=20.0), FOUR, INCIDENCE, (30, 40), slope=SLOPE)
    return stack.drop_vars("range_slope").assign(dem=(IMAGE, DEM))


def in_metres(stack, sign=1):
    attrs = {"units": "m", "long_name": "slant range"}
    return stack.assign_coords(range=("range", sign * STEP * np.arange(40), attrs))


def on_earth(stack):
    """Looking north-east, across the date line."""
    angle = np.degrees(GROUND / 2**0.5 / 6_371_000) * np.ones((30, 1))
    longitude = (179.9995 + angle / np.cos(np.radians(60)) + 180) % 360 - 180
    return stack.assign(latitude=(IMAGE, 60 + angle), longitude=(IMAGE, longitude))


@pytest.mark.parametrize("placed", [in_metres, on_earth])
@pytest.mark.parametrize("window", [1, 10])
def test_the_slope_of_a_dem_is_found(hillside, placed, window):
    holed = hillside.assign(dem=hillside.dem.where(np.arange(30)[:, None] != 14, -32768))
    slope = open_scene(placed(holed), window=window, stride=10).tile().cells.slope
    np.testing.assert_allclose(slope[[0, 3, 8, 11]], SLOPE, atol=2e-3)
    assert window == 1 or np.allclose(slope, SLOPE, atol=2e-3)


def test_far_range_may_come_first(hillside):
    mirrored = in_metres(hillside).isel(range=slice(None, None, -1))
    np.testing.assert_allclose(open_scene(mirrored, window=10).tile().cells.slope, SLOPE, atol=1e-3)


def test_two_layer_uses_the_slope_unless_kz_holds_it(hillside):
    def height(stack):
        return float(mbpolinsar.fit(stack, method="two-layer", window=10, stride=10).height.mean())

    assert height(in_metres(hillside)) == pytest.approx(20, abs=0.5)
    assert height(hillside) > 23
    assert height(in_metres(hillside).assign_attrs(kz_includes_slope=1)) == height(hillside)


@pytest.mark.slow
def test_a_range_term_takes_the_stacks_resolution_and_invents_none():
    truth = TwoLayer(decorrelation=(RangeDecorrelation(8.0),)).replace(height=20.0)
    stack = simulate(truth, FOUR[::3], INCIDENCE, (30, 40))
    settings = {"method": "sinc", "decorrelation": ["range"], "window": 10, "stride": 10}
    told = mbpolinsar.fit(stack.assign_attrs(range_resolution=8.0), **settings)
    assert "range_resolution = 8.0" in told.attrs["recipe"]
    with pytest.warns(DataWarning, match="`range` term is left out"):
        assert mbpolinsar.fit(stack, **settings).height.mean() > told.height.mean() + 0.5
