"""The warnings, in words: what was seen, and what to do about it."""

from collections.abc import Iterator, Mapping, Sequence

import jax
import numpy as np
from jaxtyping import Bool, Float

from mbpolinsar.diagnosis.losses import NoisyChannel, WeakTrack
from mbpolinsar.diagnosis.ramps import Ramp
from mbpolinsar.diagnosis.sign import SignVotes
from mbpolinsar.numerics.compiling import refused_options
from mbpolinsar.signal.covariance import Size, size_text
from mbpolinsar.signal.registration import Registration

NO_DATA = "no sampled window has data in every track. Check the footprints and the mask."
# A uniform canopy of height h keeps a coherence of sinc(kz h / 2), which is 0.95 at this kz h.
LEAST_PHASE_SPAN = 1.1
LOW_COHERENCE = 0.3
_TALL_FOREST, SHORT_FOREST = 25.0, 20.0  # m
_NOTABLE_PART = 0.1  # of the scene


def phase_warnings(votes: SignVotes | None, ramp: Ramp | None) -> Iterator[str]:
    if votes and votes.verdict == "flipped":
        yield (
            f"the sign of kz looks flipped: the canopy lies below the ground in {votes.below} of "
            f"{sum(votes)} telling windows. Give --flip-kz to `fit` or `import`, or leave it out "
            "if you gave it."
        )
    if ramp:
        yield (
            f"a flat-earth ramp seems to be left in: tracks 0 and {ramp.track} show "
            f"{ramp.fringes:.1f} steady fringes across {ramp.axis}. Unless the terrain is that "
            "steep, import again with the flattening phase removed: a ramp lowers the coherence, "
            "which reads as taller trees."
        )


def baseline_warnings(kz: Float[np.ndarray, "cell track"]) -> Iterator[str]:
    """For those windows, of which these are the kz, whose baselines do not suit a forest."""
    kz = np.sort(kz[np.ptp(kz, axis=1) > 0], axis=1)
    span, gaps = np.ptp(kz, axis=1), np.diff(kz, axis=1)
    ambiguity = 2 * np.pi / np.min(gaps, 1, where=gaps > 1e-3 * span[:, None], initial=np.inf)
    if where := _part(long := ambiguity < _TALL_FOREST):
        yield (
            f"heights above {np.median(ambiguity[long]):.3g} m are ambiguous{where[0]}. For a "
            "taller forest add a shorter baseline, and check that kz is in rad/m."
        )
    if where := _part(short := LEAST_PHASE_SPAN / span > SHORT_FOREST):
        yield (
            "the baselines are too short to see a canopy under "
            f"{LEAST_PHASE_SPAN / np.median(span[short]):.3g} m{where[0]}. Add a longer one, and "
            "check that kz is in rad/m."
        )


def _part(affected: Bool[np.ndarray, " cell"]) -> tuple[str, ...]:
    """Words for the share of the scene, which are empty for all of it; none for hardly any."""
    if not affected.any() or (share := affected.mean()) < _NOTABLE_PART:
        return ()
    return ("" if share > 1 - _NOTABLE_PART else f" in {share:.0%} of the scene",)


def registration_warnings(pairs: Mapping[tuple[int, int], Registration]) -> Iterator[str]:
    """For the pair of tracks that loses most to each fault."""
    (first, second), found = min(pairs.items(), key=lambda item: item[1].aligned)
    if found.aligned < 1:
        yield (
            f"track {second} is misregistered against track {first}, by {found.offset[0]:+.2f} "
            f"samples in azimuth and {found.offset[1]:+.2f} in range. That costs "
            f"{1 - found.aligned:.0%} of their coherence, which reads as taller trees in a fit "
            "that does not model it. Coregister them again."
        )
    (first, second), found = min(pairs.items(), key=lambda item: item[1].overlap)
    if found.overlap < 1:
        yield (
            f"tracks {first} and {second} have different Doppler bands. That costs "
            f"{1 - found.overlap:.0%} of their coherence, which reads as taller trees in a fit "
            "that does not model it. Filter them to their common azimuth band."
        )


def track_warnings(lone: Sequence[int], weak: Sequence[WeakTrack]) -> Iterator[str]:
    if lone:
        yield (
            f"no coherence above {LOW_COHERENCE} on any baseline of track "
            f"{', '.join(map(str, lone))}. Check its coregistration, or leave it out."
        )
    for track, share in weak:
        yield (
            f"track {track} is less coherent than its baselines explain: it keeps {share:.0%} of "
            "what the other tracks do. Wind, days between passes or poor coregistration do that, "
            "and it reads as taller trees in a fit that does not model it."
        )


def channel_warnings(
    noisy: Sequence[NoisyChannel], pol: Sequence[str], tracks: int
) -> Iterator[str]:
    for channel, where, share in noisy:
        some = f" in track {', '.join(map(str, where))}" if len(where) < tracks else ""
        yield (
            f"{pol[channel]} seems to be at its noise floor{some}: even where it is brightest it "
            f"keeps {share:.0%} of the best channel's coherence. Unless the canopy changed between "
            "the passes, it says little about the forest."
        )


def window_warnings(window: Size, image: Size, looks: float, needed: int) -> Iterator[str]:
    """For a window, of so many looks, that `fit` refuses."""
    cause = None
    if window[0] > image[0] or window[1] > image[1]:
        cause = "is larger than the image"
    elif looks < needed:
        cause = f"holds {looks:.1f} independent looks, but these channels need {needed}"
    if cause:
        yield f"a {size_text(window)} window {cause}, so `fit` refuses it. Give another --window."


def compiler_warnings() -> tuple[str, ...]:
    """A warning if XLA refuses options that make the kernels fast. This starts JAX's backend."""
    if not (refused := refused_options()):
        return ()
    return (
        f"fits will be slower, though their results are not affected: JAX {jax.__version__} "
        f"refuses the compiler option {', '.join(refused)}.",
    )
