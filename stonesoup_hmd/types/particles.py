"""Reading a cloud of weighted points from a Stone Soup state."""

from typing import Any

import numpy as np
from stonesoup.types.state import EnsembleState, ParticleState, PointMassState

from ..functions.checks import as_floats, checked_weights
from ..functions.errors import FusionError
from ..functions.linalg import Array
from ..functions.particles import unwrapped
from .angles import Angles, read_vector, wrapping
from .newest import newest_state


def read_particles(state: Any) -> tuple[Array, Array, Angles]:
    """The points (K, n) that have any weight, their weights (K,), and the angle types."""
    state = newest_state(state)
    if not isinstance(state, (ParticleState, EnsembleState, PointMassState)):
        raise FusionError(
            f"this {type(state).__name__} holds no particles; give a particle, ensemble or point "
            "mass state, or a track that ends in one"
        )
    vectors = np.asarray(state.state_vector)
    if vectors.ndim != 2 or not vectors.size:
        raise FusionError("the cloud is empty; it needs at least one particle")
    points, angles = as_floats(vectors, "the particles").T, read_vector(vectors[:, 0])[1]
    logs = getattr(state, "log_weight", None)
    if logs is None:
        weights = getattr(state, "weight", None)
    else:
        logs = as_floats(logs, "the particles' log weights")
        weights = np.exp(logs - np.nan_to_num(logs.max()))
    weights = checked_weights(weights, (len(points),), "particle")
    faulty = np.flatnonzero((weights > 0) & ~np.isfinite(points).all(1))
    if faulty.size:
        raise FusionError(
            f"particle {faulty[0]} has NaN or infinity in it; check the filter that made it"
        )
    points, weights = points[weights > 0], weights[weights > 0]
    return unwrapped(points, weights, wrapping(angles)), weights, angles
