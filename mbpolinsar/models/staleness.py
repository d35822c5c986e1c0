"""Notice when a user's model computes something else than when it was compiled."""

import hashlib
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from mbpolinsar.models.acquisition import Acquisition
from mbpolinsar.models.conversion import as_covariance_model
from mbpolinsar.models.geometry import Geometry
from mbpolinsar.models.parameters import Model
from mbpolinsar.numerics.batches import Shared

_digests: dict[Any, bytes] = {}


def recompile_if_changed(model: Any, tracks: int, pol: Sequence[str]) -> None:
    """Drop JAX's compiled code if a global, or anything else that `model` closes over, has changed.

    JAX keeps that code by the model's classes, and would go on using the old value. The model is
    tried on the `tracks` and channels that it is about to see, since it may work on no others.
    """
    if not _has_own_parts(model):
        return
    key = jax.tree.structure(model), tracks, tuple(pol)
    try:
        digest = hashlib.sha256(_program(model, *key[1:]).encode()).digest()
    except Exception:  # its real use will report the fault; until then, nothing can be ruled out
        jax.clear_caches()
        return
    if _digests.setdefault(key, digest) != digest:
        _digests[key] = digest
        jax.clear_caches()


def _has_own_parts(model: Any) -> bool:
    def is_own(part: Any) -> bool:
        return isinstance(part, Model) and not type(part).__module__.startswith("mbpolinsar.")

    return any(map(is_own, jax.tree.leaves(model, is_leaf=is_own)))


def _program(model: Any, tracks: int, pol: tuple[str, ...]) -> str:
    """The model's covariance as compiler input, constants included."""
    general = as_covariance_model(model)
    blank: dict[str, Any] = dict.fromkeys(general.values(), np.float32(0))
    blank |= dict.fromkeys(general.matrices(), np.eye(len(pol), dtype=complex))

    def covariance(shared: Shared, steps: jax.Array) -> jax.Array:
        return shared.value.covariance(Acquisition(steps, Geometry(steps[0], steps[0]), steps, pol))

    return jax.jit(covariance).lower(Shared.of(general.replace(**blank)), np.ones(tracks)).as_text()
