"""`auto` is right, or openly unsure: on what is no forest, on aliases, and on few tracks."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import fourier_shift

import mbpolinsar
from benchmarks import ablation, forests
from mbpolinsar.errors import DataWarning
from mbpolinsar.invert import Status, bank, constants
from tests.invert import reference
from tests.invert.reference import FOUR, INCIDENCE

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::mbpolinsar.errors.DataWarning")]

PAIR, THREE = np.array([0, 0.1]), FOUR[:3]
SOIL = np.array(
    [[0.3, 0.07, 0], [0, 0, 0.06], [0.42, -0.05, 0]]
)  # HH, HV and VV from three sources


def speckle(*shape, seed=7):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5


def stand(kz, shape=(8, 8), **truth):
    truth = {"height": 20.0, "ground_height": 0.0, "extinction": 0.2} | truth
    return reference.block_slc(reference.covariance(kz, reference.draw_truth(shape, **truth)))


def fit(slc, kz):
    stack = mbpolinsar.stack_from_arrays(slc + 0.02 * speckle(*slc.shape, seed=8), kz, INCIDENCE)
    return mbpolinsar.fit(stack, window=10, stride=10)


@pytest.mark.parametrize("kz", [PAIR, THREE], ids=["pair", "three"])
@pytest.mark.parametrize(("strength", "coherence"), [(0, 0), (0.1, 1), (1, 0.85), (2, 0.6), (1, 0)])
def test_water_and_changed_fields_are_no_forest(kz, strength, coherence):
    slc = stand(kz)
    sources = coherence**0.5 * speckle(1, 3, 80, 40)
    sources = sources + (1 - coherence) ** 0.5 * speckle(len(kz), 3, 80, 40, seed=3)
    slc[..., 40:] = strength * np.einsum("pq,tqab->tpab", SOIL, sources)
    result = fit(slc, kz)
    forest, field = result.isel(range=slice(4)), result.isel(range=slice(4, None))
    assert not ((field.status == Status.GOOD) & (field.height > 3)).any()
    assert field.canopy_probability.mean() < 0.1 and forest.canopy_probability.min() > 0.99
    assert (forest.status == Status.GOOD).all()
    assert float(forest.height.median()) == pytest.approx(20, abs=1.5)
    assert (field.status == Status.GOOD).any() == (coherence > 0.8)


@pytest.mark.parametrize("kz", [PAIR, THREE], ids=["pair", "three"])
def test_quantiles_hold_the_truth_and_a_minority_keeps_its_own_height(kz):
    height = np.full((12, 12), 12.0)
    height[4:8, 4:8] = 34
    result = fit(stand(kz, height.shape, height=height), kz)
    assert ((result.height_low <= result.height) & (result.height <= result.height_high)).all()
    assert ((result.height_low < height) & (height < result.height_high)).mean() > 0.9
    assert float(result.height[4:8, 4:8].median()) == pytest.approx(34, abs=2)
    width = (result.height_high - result.height_low) / result.height_uncertainty
    assert float(width.median()) == pytest.approx(2 * 1.645, abs=0.05)


def test_circular_channels_are_the_images_that_they_name(monkeypatch):
    """LL and LR as HH and VV of a dual-pol stack give the same heights."""
    slc = stand(PAIR) + 0.02 * speckle(2, 3, 80, 80, seed=8)
    monkeypatch.setattr(constants, "UNSEEN_DISPERSION", (0.0, 0.0))  # it counts the channels
    hh, hv, vv = slc.swapaxes(0, 1)
    circular = np.stack([hh + 2j * hv - vv, hh + vv], 1) / 2
    settings = {"window": 10, "stride": 10, "parameters": {"noise": 0.0}, "extinction": 0.2}
    named, formed = (
        mbpolinsar.fit(
            mbpolinsar.stack_from_arrays(images, PAIR, INCIDENCE, pol),
            volume_channel=volume,
            ground_channel=ground,
            **settings,
        )
        for images, pol, volume, ground in [
            (slc, ["HH", "HV", "VV"], "LL", "LR"),
            (circular, ["HH", "VV"], "HH", "VV"),
        ]
    )
    assert float(abs(named.height - formed.height).median()) < 0.2  # the solver's tolerance


def test_the_refined_starts_of_many_tracks_reach_the_same_heights(monkeypatch):
    slc = stand(FOUR, height=np.linspace(8, 36, 8))
    usual = fit(slc, FOUR).height
    monkeypatch.setattr(bank, "_MANY_TRACKS", 3)
    np.testing.assert_allclose(fit(slc, FOUR).height, usual, atol=0.15)


def test_an_island_is_not_lost_in_its_water():
    slc = np.zeros((4, 3, 150, 150), complex)
    slc[..., 60:90, 60:90] = stand(FOUR, (3, 3))
    result = fit(slc, FOUR)
    assert int((result.status == Status.GOOD).sum()) == 9
    np.testing.assert_allclose(result.height[6:9, 6:9], 20, atol=1.5)
    assert "coregistration" not in result.attrs.get("warnings", "")


def test_a_forest_taller_than_every_ambiguity_height_is_found():
    result = fit(stand(5 * FOUR, height=30.0), 5 * FOUR)
    assert float(result.height.median()) == pytest.approx(30, abs=1)


@pytest.mark.parametrize("terrain", [60.0, -110.0])
def test_terrain_far_from_the_flattening_surface_is_found_and_named(terrain):
    with pytest.warns(DataWarning, match=f"terrain seems to lie about [{terrain:+.0f}]+ m"):
        result = fit(stand(FOUR, ground_height=terrain), FOUR)
    np.testing.assert_allclose(result.ground_height, terrain, atol=1)
    assert "phase_screen" not in result


@pytest.mark.parametrize("fault", ["misregistered", "different Doppler bands"])
def test_what_the_images_show_a_pair_to_lose_is_no_height(fault):
    spectra, frequency = np.fft.fft2(stand(PAIR, (10, 10))), np.fft.fftfreq(100)[:, None]
    spectra[0] *= abs(frequency) < 0.35
    spectra[1] *= abs(frequency - 0.1 * (fault != "misregistered")) < 0.35
    spectra[1] = fourier_shift(spectra[1], (0, 0.4 * (fault == "misregistered"), 0))
    with pytest.warns(DataWarning, match=fault):
        result = fit(np.fft.ifft2(spectra), PAIR)
    assert float(result.height.median()) == pytest.approx(20, abs=1.5)
    assert float(result.pass_coherence_ground[0, 1]) == pytest.approx(0.865, abs=0.03)


def test_a_clearing_is_not_taken_for_crowns_over_the_forest_s_terrain():
    """One channel, flattened to the canopy: the clearing's ground lies where the crowns do."""
    stack, truth = forests.flown(replace(forests.CAMPAIGNS["beech-l-flat"], cells=(24, 24)), 1903)
    assert truth.open.sum() > 50
    assert ablation.figures(stack.isel(track=[0, 2, 4]).sel(pol=["HH"]), truth)[-1] < 0.05


def fitted_crowns(density):
    """Crowns of this density, from 0 at their base to 1 at a top of 24 m."""
    share = (np.arange(400) + 0.5) / 400
    z, power = 24 * (0.3 + 0.7 * share), density(share)
    volume = np.exp(1j * (FOUR - FOUR[:, None])[..., None] * z) @ power / power.sum()
    matrix = np.kron(np.ones((4, 4)), reference.T_GROUND) + np.kron(volume, reference.T_VOLUME)
    return fit(reference.block_slc(np.tile(matrix, (10, 10, 1, 1))), FOUR)


@pytest.mark.parametrize(
    "density",
    [np.ones_like, lambda u: 1 - u, lambda u: 1 - u**2, lambda u: u * (1 - u)],
    ids=["sharp", "linear", "parabolic", "round"],
)
def test_sharp_and_tapering_tops_both_come_out_right(density):
    assert float(fitted_crowns(density).height.median()) == pytest.approx(24, abs=0.8)


def test_crowns_that_thin_out_are_reported_with_their_taper():
    result = fitted_crowns(lambda share: np.exp(-1.2 * share))
    echoing = result.height * (1 - result.crown_tip)
    assert float(echoing.median()) == pytest.approx(24, abs=0.7)
    assert float(result.crown_taper.median()) == pytest.approx(1.2, abs=0.4)
    assert result.extinction.min() >= 0
