"""The report of `mbpolinsar fit` is short, and its advice fits the cause."""

import re
import shlex

import numpy as np
import pytest

from mbpolinsar.io import open_dataset, write_dataset
from mbpolinsar.models import TemporalDecorrelation, ThermalNoise, TwoLayer
from mbpolinsar.simulate import simulate
from mbpolinsar.stack import flip_kz

KZ = np.array([0, 0.05, 0.12, 0.2])
FOREST = TwoLayer().replace(height=25.0)
NOISY = TwoLayer(decorrelation=(ThermalNoise(0.02), TemporalDecorrelation(0.9)))


def stack_of(model=FOREST, kz=KZ):
    return simulate(model, kz, 0.7, (60, 60))


@pytest.fixture
def report(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def printed(stack, flags="--method two-layer"):
        write_dataset(stack, "a stack.nc", overwrite=True)
        common = "-o", "my fit.nc", "--overwrite", "--window", 10, "--stride", 5
        outcome = cli("fit", "a stack.nc", *common, *flags.split())
        assert outcome.code == 0, outcome.err
        return outcome.out

    return printed


def advice(text, status):
    return " ".join(re.search(rf"%  {status} +(.*(?:\n {{20}}.*)*)", text)[1].split())


def next_commands(text):
    lines = text.partition("\nNext: ")[2].splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines]


@pytest.mark.slow
def test_the_report_is_short_and_info_has_the_details(report, cli):
    text = report(stack_of(), "")
    assert len(text.splitlines()) <= 10 and max(map(len, text.splitlines())) <= 100
    pattern = r"Canopy in good cells: median (\S+) m \+/- (\S+) m \(total uncertainty\)"
    height, error = map(float, re.search(pattern, text).groups())
    with open_dataset("my fit.nc") as result:
        good = result.where(result.status == 0)
        assert height == pytest.approx(float(good.height.median()), abs=0.06)
        assert error == pytest.approx(float(good.height_uncertainty.median()), abs=0.06)
    assert abs(height - 25) < error
    assert "Student" not in text and "too short" not in text

    (plot, info) = next_commands(text)
    assert plot == ["plot", "my fit.nc"] and cli(*plot).code == 0
    details = cli(*info).out
    assert re.search(r"\npriors +Student's t.*\n +height 2\d\S* \+/- \S+ m\n", details)
    assert max(map(len, details.splitlines())) <= 100


@pytest.mark.parametrize(
    ("stack", "flags", "remedy"),
    [
        ((FOREST, KZ), "--parameter height=5:20", "you gave for height: widen it"),
        ((FOREST, KZ), "--parameter ground_height=2:9", "you gave for ground_height: widen it"),
        ((NOISY, KZ / 25), "--parameter height=5:30", "under 138 m: add a longer one"),
        ((FOREST.replace(height=45.0, extinction=0.05), np.arange(4) * 0.15), "", "shorter"),
        ((FOREST.replace(ground_height=48.5), KZ), "", "flatten to a DEM"),
    ],
)
def test_a_bound_has_the_remedy_of_its_cause(report, stack, flags, remedy):
    assert remedy in advice(report(stack_of(*stack), f"--method two-layer {flags}"), "at bound")


@pytest.mark.slow
def test_the_advice_is_for_the_pair_that_was_fitted(report):
    text = report(stack_of(NOISY, [0, 0.01, 0.12, 0.2]), "--method three-stage --pair 0,1")
    for status in ("at bound", "ambiguous"):
        assert "too short for a canopy under 110 m" in advice(text, status)
    assert "widen" not in text


def test_a_forest_too_low_for_the_baselines_is_not_just_called_bare(report):
    text = report(stack_of(NOISY.replace(height=6.0), KZ / 3))
    assert "too short to measure a canopy under 16.5 m" in " ".join(text.split())


def test_warnings_are_recalled_and_come_before_the_maps(report):
    text = report(flip_kz(stack_of()))
    assert "Warnings (in full above): the sign of kz looks flipped\n" in text
    assert next_commands(text)[0] == ["info", "a stack.nc"]
