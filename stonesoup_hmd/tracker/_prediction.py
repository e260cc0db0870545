"""Predicting many estimates to one time."""

import datetime
from collections.abc import Sequence

from stonesoup.predictor import Predictor

from ..functions.densities import Mixture
from ..imm import IMMPredictor
from ..imm.linear import is_linear, predict_linear
from ..imm.modes import gather, mode_state
from ..types.convert import Density, check_density, make_state, read_state
from ._batches import in_batches, shape_of, stacked, unstacked
from ._records import Estimate


def predict_all(
    predictor: Predictor, estimates: Sequence[Estimate], time: datetime.datetime
) -> list[Estimate | Exception]:
    linear = is_linear(predictor)

    def work(batch: list[Estimate]) -> list[Estimate]:
        if batch[0].time == time:
            return batch
        if linear:
            log_weights, means, covars, _ = stacked(batch)
            moved = predict_linear(predictor, means, covars, time - batch[0].time)
            mixtures = unstacked(Mixture(log_weights, *moved))
        else:
            mixtures = [_by_predictor(predictor, estimate, time) for estimate in batch]
        return [Estimate(mixture, batch[0].known, time, batch[0].angles) for mixture in mixtures]

    return in_batches(work, estimates, [(each.time, shape_of(each)) for each in estimates])


def _by_predictor(predictor: Predictor, estimate: Estimate, time: datetime.datetime) -> Mixture:
    mixture = estimate.mixture
    if isinstance(predictor, IMMPredictor):
        if mixture.size != len(predictor.predictors):
            mixture = Mixture.from_gaussian(*mixture.gaussian)
        prior = make_state(Density(mixture, estimate.angles, estimate.time))
        predicted = read_state(predictor.predict(prior, timestamp=time)).mixture
    else:
        density = Density(mixture, estimate.angles, estimate.time)
        priors = [mode_state(density, index) for index in range(mixture.size)]
        states = [predictor.predict(prior, timestamp=time) for prior in priors]
        predicted = gather(states, mixture.log_weights).mixture
    return check_density(predicted, "its prediction")
