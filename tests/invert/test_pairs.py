"""Single-pass pairs of several dates, imported as one stack and fitted jointly."""

import numpy as np
import pytest

import mbpolinsar
from mbpolinsar.diagnosis.survey import check_stack
from mbpolinsar.errors import DataWarning, InputError
from mbpolinsar.io import open_stack, read_pairs, write_dataset
from mbpolinsar.pipeline import open_scene
from mbpolinsar.pipeline.calibration import checked
from tests.invert import reference as forest

KZ = np.array([0, 2 * np.pi / 30, 0, 2 * np.pi / 50, 0, 2 * np.pi / 90])
OFFSETS = np.array([0, 2.0, 0, -1.2, 0, 0.7])
HEIGHT = np.kron(np.linspace(5, 45, 9)[[4, 0, 7, 8, 2, 5, 1, 6, 3]].reshape(3, 3), np.ones((6, 6)))


def images(apart=True):
    truth = forest.draw_truth(HEIGHT.shape, height=HEIGHT, extinction=0.3, ground_height=0.0)
    matrices = forest.covariance(KZ, truth, 0.4 * forest.T_GROUND, snr_db=20)
    matrices = matrices * (np.kron(np.eye(3), np.ones((6, 6))) if apart else 1)
    return forest.block_slc(matrices)[:, :1] * np.exp(1j * OFFSETS)[:, None, None, None]


def stack_of(slc, kz):
    stack = mbpolinsar.stack_from_arrays(slc, kz, forest.INCIDENCE, ["HH"])
    return stack.assign(ground_height=0.0)


@pytest.fixture
def files(tmp_path):
    slc, paths = images(), [tmp_path / f"{date}.nc" for date in "abc"]
    for first, path in zip((0, 2, 4), paths, strict=True):
        # Each supplier's kz has a zero of its own.
        write_dataset(stack_of(slc[first : first + 2], KZ[first : first + 2] + first), path)
    return paths


def test_pairs_are_imported_as_one_stack(files, cli, tmp_path):
    assert cli("import", "pairs", *files, "-o", tmp_path / "all.nc").code == 0
    with open_stack(tmp_path / "all.nc") as stack:
        np.testing.assert_allclose(stack.slc, images(), rtol=1e-6)
        np.testing.assert_allclose(stack.kz, KZ, atol=1e-6)
        assert "ground_height" in stack
    assert cli("import", "pairs", *files, "-o", files[1], "--overwrite").code != 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda stack: stack.isel(range=slice(9)), "Coregister"),
        (lambda stack: stack.assign(incidence=0.5), "differ in `incidence`"),
        (lambda stack: stack.assign(ground_height=3.0), "one surface"),
        (lambda stack: stack.assign_coords(pol=["VV"]), "hold HH and VV"),
    ],
)
def test_pairs_that_do_not_belong_together_are_refused(files, tmp_path, change, message):
    write_dataset(change(stack_of(images()[:2], KZ[:2])), tmp_path / "odd.nc")
    with pytest.raises(InputError, match=message):
        read_pairs([*files, tmp_path / "odd.nc"])


def test_a_pair_cannot_count_twice(files):
    with pytest.raises(InputError, match="duplicated"):
        read_pairs([*files, files[0]])


def test_the_groups_are_found_from_the_data():
    found = check_stack(stack_of(images(), KZ), (10, 10))
    assert found.groups == (0, 0, 1, 1, 2, 2) and not found.warnings
    assert check_stack(stack_of(images(apart=False), KZ), (10, 10)).groups is None


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mbpolinsar.errors.DataWarning")
def test_pairs_are_better_together_than_any_alone(files):
    settings = {"window": 10, "stride": 10}
    joint = mbpolinsar.fit(read_pairs(files), **settings)
    error = forest.rmse(joint.height, HEIGHT)
    assert error < 1.5
    assert forest.coverage(joint.height, joint.height_uncertainty, HEIGHT) > 0.68
    assert (joint.status == 0).mean() > 0.95
    np.testing.assert_allclose(np.diff(joint.phase_offset)[::2], OFFSETS[1::2], atol=0.2)
    level = images() * np.exp(-1j * OFFSETS)[:, None, None, None]
    for own in (np.s_[:2], np.s_[2:4], np.s_[4:]):
        alone = mbpolinsar.fit(stack_of(level[own], KZ[own]), **settings)
        assert error < forest.rmse(alone.height, HEIGHT)


def test_a_method_that_needs_all_baselines_says_so(files):
    scene = open_scene(read_pairs(files), method="two-layer", window=10)
    with pytest.warns(DataWarning, match=r"only within the groups \(0, 1\), \(2, 3\), \(4, 5\)"):
        checked(scene)
