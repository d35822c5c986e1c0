"""Towers, sparse plants, static echoes and covariance models, against point scatterers.

The fits share the kernels of two and of three positions with the other tests.
"""

import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.sweep import CROP, L_BAND, P_BAND, tower_sweep
from mbpolinsar.errors import DataWarning, InputError
from mbpolinsar.models import (
    RANDOM_DIPOLES,
    CovarianceModel,
    Decorrelation,
    Exponential,
    MultiLayer,
    Stratum,
    Surface,
    TwoLayer,
    Uniform,
    matrix,
    parameter,
)
from mbpolinsar.sweep import fit_sweep, simulate_sweep, sweep_problem
from tests.sweep.reference import GEOMETRY, echo, speckle_free_plant

THREE = (2.05, 2.12, 2.25)


def scores(results, name, spread="std"):
    return np.array([(r[name] - r.attrs[f"true_{name}"]) / r[f"{name}_{spread}"] for r in results])


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def with_echo(sweep, samples, decibels):
    """Plus `samples` (position, view, frequency), that much stronger than the sweep."""
    own = sweep["scattering"].values
    gain = 10 ** (decibels / 20) * rms(np.abs(own)) / rms(np.abs(samples))
    return sweep.copy(data={"scattering": own + gain * samples[:, :, None]})


@pytest.mark.slow
def test_a_wide_footprint_gives_height_and_extinctions_and_names_its_assumption():
    results = [fit_sweep(tower_sweep(**CROP, seed=seed)) for seed in range(4)]
    assert rms([result["height"] - 1.5 for result in results]) < 0.04
    assert rms([scores(results, name) for name in ("extinction_h", "extinction_v")]) < 1.5
    assert results[0]["extinction_v_std"] < 0.35
    assert "--footprint beam" in results[0].attrs["warnings"]


@pytest.mark.slow
@pytest.mark.parametrize(("forest", "edge", "seed"), [(P_BAND, "beam", 6), (L_BAND, "plot", 0)])
def test_a_tower_over_forest(forest, edge, seed):
    """In this beam's coherences alone, a clear canopy of 39 m fits better than the true one."""
    result = fit_sweep(tower_sweep(**forest, beam=edge == "beam", seed=seed), footprint=edge)
    assert (result["status"], result.attrs["warnings"]) == (0, "")
    assert result["height"] == pytest.approx(25, abs=1.5)
    assert result["ground_height"] == pytest.approx(0.8, abs=0.6)
    assert result["extinction_v"] == pytest.approx(0.25, abs=0.1)
    assert edge in result.attrs["assumption"]


@pytest.mark.slow
def test_the_total_uncertainty_covers_a_sparse_plant_and_the_standard_deviation_does_not():
    plant = {"height": 0.7, "antenna_height": THREE, "scatterers": 150}
    results = [fit_sweep(simulate_sweep(**plant, seed=seed)) for seed in range(10)]
    assert rms(scores(results, "height")) > 2
    assert 0.6 < rms(scores(results, "height", "uncertainty")) < 1.5


def test_sparsity_is_one_over_the_effective_number_of_scatterers(plant):
    """Rayleigh amplitudes halve the number: 2 / 75 leaves."""
    bare = {"ground_ratio": (0, 0, 0), "extinction_h": 0, "extinction_v": 0, "scatterers": 100}
    found = [sweep_problem(simulate_sweep(**bare, seed=seed)).sparsity for seed in range(5)]
    assert np.mean(found) == pytest.approx(2 / 75, rel=0.3)
    assert sweep_problem(plant).sparsity < 0.006


@pytest.mark.parametrize(("x", "z", "decibels"), [(1.2, 0.5, 15), (0, 0.3, -5), (-4.6, 1.7, 60)])
def test_a_wall_or_the_antennas_coupling_is_found_and_removed(plant, plant_result, x, z, decibels):
    result = fit_sweep(with_echo(plant, echo(x, z), decibels))
    assert result["height"] == pytest.approx(float(plant_result["height"]), abs=0.005)
    assert "static echo" in result.attrs["warnings"]
    assert plant_result.attrs["warnings"] == ""


def test_static_echoes_that_may_be_the_plants_are_named_and_kept(plant):
    still = plant.copy(
        data={"scattering": plant["scattering"].values + plant["scattering"].values[:, :1]}
    )
    assert "--remove-static or" in fit_sweep(still).attrs["warnings"]


def test_with_too_few_views_to_find_a_wall_the_gate_is_named(plant):
    with pytest.raises(InputError, match="--gate"):
        fit_sweep(with_echo(plant.isel(azimuth_deg=[0, 40, 80]), echo(1.2, 0.5), 20))
    crop = tower_sweep(**CROP | {"mast": (4.9, 5.1), "views": 1, "scatterers": 4000})
    wall = echo(3.0, 0.0, (4.9, 5.1), CROP["frequency"])
    assert "stands far above" in fit_sweep(with_echo(crop, wall, -5)).attrs["warnings"]
    assert "stands far above" not in fit_sweep(crop).attrs["warnings"]


@pytest.mark.slow
def test_a_covariance_model_with_a_law_of_frequency_recovers_it():
    class Crop(CovarianceModel):
        height: float = parameter(20.0, 0.0, 50.0, "m")
        ground_height: float = parameter(0.0, -15.0, 15.0, "m")
        extinction: float = parameter(1.0, 0.0, 10.0, "dB/m")
        extinction_exponent: float = parameter(0.0, -3.0, 3.0)
        t_volume: np.ndarray = matrix()
        t_ground: np.ndarray = matrix()

        def at_frequency(self, frequency):
            law = (frequency / 4.5e9) ** self.extinction_exponent
            return self.replace(extinction=self.extinction * law)

        def covariance(self, acquisition):
            kz, geometry = acquisition.baselines, acquisition.geometry
            soil = jnp.exp(1j * kz * self.ground_height)
            leaves = soil * Exponential(self.height, self.extinction).coherence(kz, geometry)
            return jnp.kron(soil, self.t_ground) + jnp.kron(leaves, self.t_volume)

    sweep = speckle_free_plant(THREE, 0.6, 0.03, (2.0, 2.0), (1.0, 0.1, 0.5), (1.2, 0))
    result = fit_sweep(sweep, **GEOMETRY, spreading=True, model=Crop())
    expected = {"height": 0.6, "ground_height": 0.03, "extinction": 2.0, "extinction_exponent": 1.2}
    expected |= {"ground_ratio_hh": 1.0, "ground_ratio_hv": 0.1, "ground_ratio_vv": 0.5}
    assert {name: float(result[name]) for name in expected} == pytest.approx(expected, rel=0.03)


def test_each_further_layer_has_its_ratios_and_a_plants_ranges(plant):
    shrubs = Stratum("shrubs", Uniform(5.0), RANDOM_DIPOLES)
    model = MultiLayer([Stratum("volume", Exponential()), shrubs, Stratum("ground", Surface())])
    with pytest.warns(DataWarning, match=r"t_shrubs\.shape` is ignored"):
        found = sweep_problem(plant.sel(pol=["HH", "HV"]), model=model).constraints
    assert found["shrubs_height"] == found["height"] == pytest.approx((0, 1.77))
    assert (found["shrubs_ratio_hh"], found["shrubs_ratio_vv"]) == ((0, 100), 0)
    assert "volume_ratio_hh" not in found


def test_a_term_that_needs_tracks_is_refused(plant):
    class Drift(Decorrelation):
        def pair_factors(self, kz, geometry, pair):
            return 1.0, 0.9 ** (pair.second - pair.first)

    class Own(TwoLayer):
        pass

    with pytest.raises(InputError, match="no tracks or times"):
        sweep_problem(plant, model=Own(decorrelation=[Drift()]))
