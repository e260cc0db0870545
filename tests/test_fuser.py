"""The base class: a user's own rule, and the fusers' settings."""

import numpy as np
import pytest
from support import assert_alike, assert_moments, at, gaussian, mixture, parts_of

from stonesoup_hmd import ArithmeticMeanFuser, Fuser, FusionError, HarmonicMeanFuser


class MostCertainFuser(Fuser):
    def combine(self, inputs, weights):
        best = min(inputs, key=lambda density: np.linalg.det(density.covar))
        return best.mean, best.covar


def test_one_method_makes_a_rule():
    best = mixture((0.5, 0, 1), (0.5, 1, 1), timestamp=at(3))
    fused = MostCertainFuser().fuse([gaussian(5, 4), best])
    assert_alike(fused, best)
    assert fused.timestamp == at(3)


@pytest.mark.parametrize(
    "result", [([0.0], [[-1.0]]), ([np.nan], [[1.0]]), ([0, 0], np.eye(2)), None, (1, 1)]
)
def test_a_rule_that_returns_nonsense_is_named(result):
    class BrokenFuser(Fuser):
        def combine(self, inputs, weights):
            return result

    with pytest.raises(FusionError, match="result of BrokenFuser"):
        BrokenFuser().fuse([gaussian(0, 1), gaussian(1, 1)])


def test_the_base_class_is_abstract():
    with pytest.raises(TypeError, match="must define combine"):
        Fuser()


@pytest.mark.parametrize(
    "setting", [{"denominator": "joint"}, {"max_components": 0}, {"reduction": "drop"}]
)
def test_a_bad_setting_is_refused_whenever_it_is_set(setting):
    ((name, value),) = setting.items()
    with pytest.raises(FusionError, match=name):
        HarmonicMeanFuser(**setting)
    fuser = HarmonicMeanFuser()
    setattr(fuser, name, value)
    with pytest.raises(FusionError, match=name):
        fuser.fuse([gaussian(0, 1)] * 2)


def test_arithmetic_mean_of_gaussians_is_a_mixture_that_can_be_pruned():
    states = [gaussian(0, 1), gaussian(4, 2)]
    assert len(parts_of(ArithmeticMeanFuser().fuse(states))) == 2
    pruning = ArithmeticMeanFuser(max_components=1, reduction="prune")
    assert_moments(pruning.fuse(states, [1, 3]), 4, 2)
