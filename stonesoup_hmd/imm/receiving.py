"""Putting a fused estimate into a local state, of whatever type that is."""

from typing import Any

import numpy as np
from stonesoup.types.array import CovarianceMatrix
from stonesoup.types.state import GaussianState, InformationState, SqrtGaussianState, State

from ..functions.densities import Mixture
from ..functions.errors import FusionError
from ..functions.linalg import Array, square_root
from ..functions.modes import ONTO_MODES
from ..types.angles import make_vector
from ..types.mixture import GaussianMixtureState
from .modes import read_modes


def onto_modes(local: Mixture, fused: Mixture, origin: Array | None, method: str) -> Mixture:
    if origin is None or origin.shape != (fused.size, local.size):
        origin = np.zeros((fused.size, local.size))
    return ONTO_MODES[method](fused, origin, local.weights)


def with_estimate(state: Any, fused: Mixture, origin: Array | None, method: str) -> State:
    """A copy of a local state that holds the fused estimate.

    It must be a new object, since Stone Soup's filters cache on identity.
    """
    local, angles, _ = read_modes(state, "the local state")
    if isinstance(state, GaussianMixtureState):
        others = {
            name: getattr(state, name)
            for name in type(state).properties
            if name not in GaussianMixtureState.properties
        }
        modes = onto_modes(local, fused, origin, method)
        return type(state).from_arrays(modes, angles, timestamp=state.timestamp, **others)
    mean, covar = fused.gaussian
    vector = make_vector(mean, angles)
    if isinstance(state, SqrtGaussianState):
        return State.from_state(state, state_vector=vector, sqrt_covar=square_root(covar))
    if isinstance(state, InformationState):
        own = InformationState.from_gaussian_state(GaussianState(vector, covar))
        return State.from_state(state, state_vector=own.state_vector, precision=own.precision)
    if GaussianState not in type(state).__mro__:
        raise FusionError(
            f"a {type(state).__name__} cannot take feedback; only Gaussian states and "
            "GaussianMixtureState can"
        )
    return State.from_state(state, state_vector=vector, covar=CovarianceMatrix(covar.copy()))
