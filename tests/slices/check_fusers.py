"""Run inside a copy of Stone Soup, by test_upstream.py: every rule, and the updater."""

from types import SimpleNamespace

import numpy as np
import pytest
from stonesoup import fuser
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.serialise import YAML
from stonesoup.types.detection import GaussianDetection
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.prediction import GaussianStatePrediction
from stonesoup.types.state import GaussianState
from stonesoup.updater.chernoff import ChernoffUpdater
from stonesoup.updater.fusion import FusionUpdater

RULES = [getattr(fuser, name) for name in fuser.__all__ if name not in ("Fuser", "WeightedFuser")]


@pytest.mark.parametrize("rule", RULES)
def test_a_rule_from_yaml_puts_equals_at_their_midpoint(rule):
    loaded = YAML().load(YAML().dumps(rule()))
    fused = loaded.fuse([GaussianState([x, 1], np.eye(2)) for x in (0, 1)])
    assert fused.mean.ravel() == pytest.approx([0.5, 1], abs=1e-3)


def test_the_harmonic_mean_of_two_scalars():
    # The denominator has the mean 1 and the variance 1 + 1, so 1 / P = 1 + 1 - 1 / 2.
    fused = fuser.HarmonicMeanFuser().fuse([GaussianState([x], [[1]]) for x in (0, 2)])
    assert (fused.mean[0, 0], fused.covar[0, 0]) == pytest.approx((1, 2 / 3))


@pytest.mark.parametrize("wrap", [lambda own: own, lambda own: SimpleNamespace(fuse=own.fuse)])
def test_the_updater_stands_in_for_the_chernoff_updater(wrap):
    model = LinearGaussian(2, (0, 1), np.diag([1.0, 5]))
    track = GaussianDetection([3, 1], model.noise_covar, measurement_model=model)
    prediction = GaussianStatePrediction([0, 0], [[4, 1], [1, 2]])
    ours, stock = (
        updater.update(SingleHypothesis(prediction, track))
        for updater in (
            FusionUpdater(None, 0.3, wrap(fuser.ChernoffFuser())),
            ChernoffUpdater(None, 0.3),
        )
    )
    np.testing.assert_allclose(ours.mean, stock.mean)
    np.testing.assert_allclose(ours.covar, stock.covar)
