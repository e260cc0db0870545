"""How targets are taken to move."""

from stonesoup.models.transition.linear import (
    CombinedLinearGaussianTransitionModel,
    ConstantVelocity,
)


def constant_velocity(noise: float, axes: int) -> CombinedLinearGaussianTransitionModel:
    """Stone Soup's constant-velocity model, with a process noise in m²/s³ on each axis."""
    return CombinedLinearGaussianTransitionModel([ConstantVelocity(noise)] * axes)
