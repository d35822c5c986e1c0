"""The parameters that one baseline can determine, and their default ranges."""

from dataclasses import replace

from mbpolinsar.errors import InputError, unknown_name
from mbpolinsar.invert.bounds import Constraints, free_names
from mbpolinsar.models import Exponential, TaperedCrown, TemporalDecorrelation, TwoLayer
from mbpolinsar.numerics.split import Real

X_BAND_MODEL = TwoLayer(decorrelation=(TemporalDecorrelation(),))

# Extinction also stands in for a high crown, so its range is wider than foliage alone would need
# (Cloude 2005, section 8.2).
_EXTINCTION = (0.0, 2.0)
_ALPHA = (0.01, 1.0)


def _widened(model: TwoLayer, name: str, bounds: tuple[float, float]) -> Constraints:
    """`bounds` for a parameter that the package declares. A user's own range stands."""
    built_in = (Exponential(), TaperedCrown(), TemporalDecorrelation())
    declared = model.parameters()[name]
    ours = any(declared == part.parameters().get(name) for part in built_in)
    return {name: bounds} if ours else {}


def free_canopy(model: TwoLayer, constraints: Constraints) -> list[str]:
    """The free parameters other than the terrain."""
    for name in constraints.keys() - model.parameters().keys():
        raise unknown_name("parameter", name, model.parameters())
    return [name for name in free_names(model, constraints) if name != "ground_height"]


def canopy_constraints(
    model: TwoLayer, constraints: Constraints, only: str | None = None
) -> dict[str, Real | tuple[Real, Real]]:
    """`constraints` with the default ranges. At most two parameters may be free, or `only` one."""
    free = free_canopy(model, constraints)
    if len(free) > 2 or (only is not None and free != [only]):
        raise InputError(
            f"This fit of one baseline determines {only or 'two parameters of the canopy'}, but "
            f"these are free: {', '.join(free) or 'none'}. Fix the others under [parameters]"
            + (", or with --extinction." if "extinction" in free else ".")
        )
    return {**wider_extinction(model, constraints), **constraints}


def wider_extinction(model: TwoLayer, constraints: Constraints) -> Constraints:
    """The range of a free extinction, for one baseline."""
    free = "extinction" in free_canopy(model, constraints)
    return _widened(model, "extinction", _EXTINCTION) if free else {}


def with_alpha(model: TwoLayer) -> TwoLayer:
    """`model` with a real factor on its volume coherence, named `temporal_coherence`."""
    if "temporal_coherence" in model.parameters():
        return model
    return replace(model, decorrelation=(*model.decorrelation, TemporalDecorrelation()))


def x_band_constraints(
    model: TwoLayer, constraints: Constraints
) -> dict[str, Real | tuple[Real, Real]]:
    """`canopy_constraints` for a model `with_alpha`, whose extinction must be given."""
    require_extinction(model, constraints, "Garestier et al. use 1.6 at X band")
    return canopy_constraints(
        model, {**_widened(model, "temporal_coherence", _ALPHA), **constraints}
    )


def require_extinction(model: TwoLayer, constraints: Constraints, advice: str) -> None:
    if "extinction" in free_canopy(model, constraints):
        raise InputError(
            f"This method needs a known extinction: give --extinction in dB/m ({advice})."
        )
