"""The measurement that a mixture predicts."""

from stonesoup.base import Property
from stonesoup.types.prediction import GaussianMeasurementPrediction

from .mixture import GaussianMixtureState


class GaussianMixtureMeasurementPrediction(GaussianMeasurementPrediction, GaussianMixtureState):
    """A :class:`~.GaussianMeasurementPrediction` that keeps what each mode of an IMM expects.

    Its mean, covariance and cross-covariance are those of the whole mixture.
    """

    keep_probability: bool = Property(
        default=False,
        doc="Whether :class:`IMMUpdater` takes the probability of a hypothesis that holds this "
        "as it is. By default it takes the probability to come from this state's mean and "
        "covariance, as in :class:`~.PDAHypothesiser`, and corrects it to the mixture's "
        "likelihood.",
    )
