"""The `ovog` method on image stacks. One shape serves most tests, since compiling is the cost."""

from pathlib import Path

import jax
import numpy as np
import pytest

from mbpolinsar.errors import InputError
from mbpolinsar.invert.method import Cells, Tile
from mbpolinsar.invert.misfits.channels import Channels, Observed, Predicted
from mbpolinsar.invert.ovog import OVOG
from mbpolinsar.invert.status import Status
from mbpolinsar.io import open_dataset, write_dataset
from mbpolinsar.io.recipe import read_recipe
from mbpolinsar.numerics.split import Split
from mbpolinsar.recipe import Recipe
from mbpolinsar.stack import stack_from_arrays
from tests.sweep.reference import volume_by_quadrature

pytestmark = pytest.mark.slow

RECIPE = Path(__file__).parents[2] / "fits" / "ovog.toml"
KZ, INCIDENCE = np.array([0.0, -1.0, 2.0]), 0.8
TRUTH = {"height": 1.2, "ground_height": 0.15, "extinction_h": 1.0, "extinction_v": 3.0}
TO_PAULI = np.array([[1, 0, 1], [1, 0, -1], [0, 2, 0]]) / np.sqrt(2)


def lexicographic(kz=KZ, ratios=(1.0, 0.05, 0.6), noise=0.0, **changes):
    """The covariance of (track, HH HV VV), by quadrature."""
    height, soil, horizontal, vertical = (TRUTH | changes).values()
    pairs = kz[None] - kz[:, None]
    total = noise * np.diag(np.tile([1, 0.5 + 0j, 1], len(kz)))  # HV is the mean of two images
    sigmas = horizontal, (horizontal + vertical) / 2, vertical
    for channel, sigma, ratio in zip(np.diag([1, 0.3, 0.7]), sigmas, ratios, strict=True):
        volume = volume_by_quadrature(pairs, height, sigma, INCIDENCE)
        total += np.kron(np.exp(1j * pairs * soil) * (volume + ratio), np.diag(channel))
    return total


def speckle(covariance, shape):
    white = np.random.default_rng(0).normal(size=(*shape, len(covariance), 2)) @ [1, 1j]
    return white @ np.linalg.cholesky(covariance / 2).T


def run(covariances, recipe, kz=KZ, looks=200.0):
    basis = np.kron(np.eye(len(kz)), TO_PAULI)
    pauli = np.moveaxis(basis @ np.asarray(covariances) @ basis.T, 0, -1)
    ones = np.ones(len(covariances))
    parts = pauli.real + pauli.imag, np.outer(kz, ones), INCIDENCE * ones, 0 * ones, looks * ones
    cells = Cells(*(np.float32(part) for part in parts))
    estimate = OVOG.run(Tile(cells, (1, len(ones)), ("HH", "HV", "VV")), recipe)
    return {name: variable.values for name, variable in estimate.variables.items()} | estimate.notes


def test_three_tracks_without_speckle_give_both_extinctions():
    cases = [{}, {"extinction_h": 4.0, "extinction_v": 1.5}, {"height": 1.6, "ground_height": -2.0}]
    found = run([lexicographic(noise=0.01, **case) for case in cases], read_recipe(RECIPE))
    for name, value in TRUTH.items():
        np.testing.assert_allclose(found[name], [case.get(name, value) for case in cases], 0.02)
    assert (found["status"] == Status.GOOD).all()


def test_standard_deviations_cover_the_errors():
    samples = speckle(lexicographic(noise=0.01), (300, 200))
    found = run(samples.swapaxes(1, 2) @ samples.conj() / 200, read_recipe(RECIPE))
    assert (found["status"] == Status.GOOD).mean() > 0.95
    for name, value in TRUTH.items():
        assert 0.5 < np.sqrt(np.mean(((found[name] - value) / found[f"{name}_std"]) ** 2)) < 1.3
    assert np.sqrt(np.mean((found["height"] - 1.2) ** 2)) < 0.06


def test_speckle_in_the_power_of_many_tracks_is_no_misfit():
    """The true coherences leave the chi-square of speckle, however many tracks there are."""
    kz, looks = 0.5 * np.arange(15), 121
    truth = lexicographic(kz, noise=0.001)[::3, ::3] / 2.001
    samples = speckle(truth, (40, looks))
    measured = np.einsum("cli,clj->ijc", samples, samples.conj())
    power = np.einsum("iic->ic", measured).real
    ones = np.ones((1, 1, 1, 40))
    coherence = Split.of((measured / np.sqrt(power * power[:, None]))[:, :, None, None])
    observed = Observed(coherence, Split.of(ones), looks * ones[0, 0], ones)
    pairs = Split.of(truth[np.triu_indices(15, 1)][:, None, None, None] * ones)
    predicted = Predicted(pairs, 0 * ones[0, 0, 0], 0 * ones[0, 0])

    @jax.jit
    def dispersion(observed):
        misfit = Channels.of(observed, 0.01, 0)
        slopes = jax.tree.map(lambda leaf: leaf[..., None, :], predicted)
        return 2 * misfit.score((predicted, slopes), None).cost / misfit.freedom

    assert 0.7 < dispersion(observed).mean() < 1.2


def test_bad_cells_are_flagged_and_leave_the_others_alone():
    good = lexicographic(noise=0.01)
    turn = np.repeat(np.exp([0, 1.2j, 0]), 3)
    cells = [good, good * np.nan, good * 0, good, good * np.outer(turn, turn.conj())]
    found = run(cells, read_recipe(RECIPE), looks=np.array([200, 200, 200, 3, 200]))
    assert found["status"].tolist() == [0, 1, 1, 2, Status.POOR_FIT]
    assert np.isnan(found["height"][1:4]).all()
    assert found["height"][0] == pytest.approx(1.2, abs=0.01)


def test_the_recipe_runs_as_it_stands(cli, tmp_path):
    slc = np.moveaxis(speckle(lexicographic(noise=0.01), (40, 40)), 2, 0).reshape(3, 3, 40, 40)
    write_dataset(stack_from_arrays(slc, KZ, INCIDENCE, ("HH", "HV", "VV")), tmp_path / "crop.nc")
    assert cli("fit", tmp_path / "crop.nc", "-o", tmp_path / "out.nc", "--recipe", RECIPE).code == 0
    with open_dataset(tmp_path / "out.nc") as result:
        assert result["height"].median() == pytest.approx(1.2, abs=0.05)
        assert result["extinction_v"].median() > result["extinction_h"].median() + 1


def test_one_baseline_assumes_no_ground_in_hv_and_says_so():
    kz = KZ[[0, 2]]
    covariance = lexicographic(kz, (1.0, 0.0, 0.6), extinction_h=2.0, extinction_v=2.0)
    found = run([covariance], Recipe(extinction=2.0), kz)
    assert found["height"] == pytest.approx(1.2, abs=0.005)
    assert found["extinction_h_std"] == found["extinction_v_std"] == 0
    assert "HV" in found["assumption"]


def test_one_channel_is_refused():
    cells = Cells(np.eye(3)[..., None], KZ[:, None], *np.ones((3, 1)))
    with pytest.raises(InputError, match="two or three channels"):
        OVOG.run(Tile(cells, (1, 1), ("VV",)), Recipe())
