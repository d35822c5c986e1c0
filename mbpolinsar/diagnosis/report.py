"""The text that `mbpolinsar info` prints."""

import textwrap
from collections.abc import Sequence

import numpy as np
import xarray as xr

from mbpolinsar.diagnosis.survey import Diagnosis
from mbpolinsar.io.export import image_layers
from mbpolinsar.signal.covariance import size_text
from mbpolinsar.stack.lazy import sample

_MOST_BASELINES = 28
_WIDTH = 100


def stack_report(stack: xr.Dataset, found: Diagnosis) -> str:
    """A stack's contents, baselines, looks and warnings."""
    kind = "single-look samples" if "slc" in stack else "covariances"
    geometry = f"incidence {_span(*found.incidence_deg, '.1f')} degrees"
    if isinstance(wavelength := stack.attrs.get("wavelength"), float | np.floating):
        geometry += f", wavelength {wavelength:.3g} m"
    others = [
        str(name)
        for name in stack.data_vars
        if name not in ("slc", "covariance", "kz", "incidence")
    ]
    channels, suggested = ", ".join(found.pol), size_text(found.suggested_window)
    facts = {
        "Stack": f"{size_text(found.shape)} {kind}, {found.tracks} tracks of {channels}",
        "Geometry": geometry,
        "Other layers": ", ".join(others),
        "Valid data": f"{found.valid_share:.0%} of the sample, in every track",
        "Heights": "resolves about {:.3g} to {:.3g} m".format(*found.height_range),
        "Effective looks": f"{found.looks:.0f} in a {size_text(found.window)} window",
        "Suggested window": f"--window {suggested} ({found.suggested_looks:.0f} looks)",
        "Sign of kz": _sign_text(found),
    }
    sections = [
        [f"{name:<18}{value}" for name, value in facts.items() if value],
        _baseline_table(found),
        [warning_lines(found.warnings) or "No problem found."],
    ]
    return "\n\n".join("\n".join(lines) for lines in sections)


def warning_lines(warnings: Sequence[str]) -> str:
    """Each warning as a wrapped paragraph that starts with "Warning:"."""
    return "\n".join(wrapped(f"Warning: {text}") for text in warnings)


def wrapped(text: str, indent: int = 2) -> str:
    """A paragraph with a hanging indent, in which flags and paths stay whole."""
    return textwrap.fill(
        text, _WIDTH, subsequent_indent=" " * indent, break_on_hyphens=False, break_long_words=False
    )


def _span(low: float, high: float, style: str) -> str:
    return " to ".join(dict.fromkeys(format(value, style) for value in (low, high)))


def _sign_text(found: Diagnosis) -> str:
    votes = found.sign_votes
    if votes is None:
        return "not checked: that takes two channels, with HH among them or three tracks"
    if votes.verdict == "undecided":
        return "undecided: too few windows show canopy and ground clearly"
    return f"{votes.verdict}: canopy above ground in {votes.above} of {sum(votes)} telling windows"


def _baseline_table(found: Diagnosis) -> list[str]:
    shown = (
        found.baselines
        if len(found.baselines) <= _MOST_BASELINES
        else found.baselines[: found.tracks - 1]
    )
    channels = " ".join(f"{name:>4}" for name in found.pol)
    lines = [f"{'Tracks':<8}{'kz (rad/m)':<22}Ambiguity height   Coherence {channels}"]
    for baseline in shown:
        pair = "{},{}".format(*baseline.tracks)
        coherence = " ".join(f"{value:4.2f}" for value in baseline.coherence.values())
        lines.append(
            f"{pair:<8}{_span(*baseline.kz_range, '+.4f'):<22}"
            f"{baseline.ambiguity_height:>14.1f} m{'':13}{coherence}"
        )
    if len(shown) < len(found.baselines):
        lines.append(f"These are track 0's; --json lists all {len(found.baselines)} baselines.")
    return lines


def layer_percentiles(result: xr.Dataset) -> dict[str, list[float]]:
    """The 5th, 50th and 95th percentiles of each estimate, from at most 512 x 512 of its cells."""
    percentiles = {}
    for name in image_layers(result):
        if result[name].dtype.kind == "f":
            values = sample(result.variables[name], 512, 512)
            values = values[np.isfinite(values)]
            spread = np.percentile(values, [5, 50, 95]) if values.size else np.full(3, np.nan)
            percentiles[name] = spread.tolist()
    return percentiles


def layer_table(result: xr.Dataset) -> str:
    """`layer_percentiles` as text."""
    lines = [f"{'Layer':<32}{'5%':>10}{'median':>10}{'95%':>10}"]
    for name, values in layer_percentiles(result).items():
        units = result[name].attrs.get("units", "1")
        label = name if units == "1" else f"{name} ({units})"
        lines.append(f"{label:<32}" + "".join(f"{value:>10.3g}" for value in values))
    return "\n".join(lines)
