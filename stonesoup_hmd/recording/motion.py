"""How targets are taken to move."""

from stonesoup.models.transition.linear import (
    CombinedLinearGaussianTransitionModel,
    ConstantVelocity,
)


def constant_velocity(
    noise: float, axes: int, vertical_noise: float | None = None
) -> CombinedLinearGaussianTransitionModel:
    """Stone Soup's constant-velocity model, with process noises in m²/s³."""
    models = [ConstantVelocity(noise)] * axes
    if axes == 3 and vertical_noise is not None:
        models[2] = ConstantVelocity(vertical_noise)
    return CombinedLinearGaussianTransitionModel(models)
