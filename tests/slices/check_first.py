"""Run inside a copy of Stone Soup, by test_upstream.py: the two product rules."""

from types import SimpleNamespace

import numpy as np
import pytest
from stonesoup.fuser.product import ChernoffFuser, NaiveFuser
from stonesoup.mixturereducer.gaussianmixture import CovarianceIntersection
from stonesoup.types.state import GaussianState
from stonesoup.types.track import Track

ONE, OTHER = GaussianState([0, 0], [[4, 1], [1, 2]]), GaussianState([3, 1], [[1, 0], [0, 5]])


def test_the_naive_product_of_two_scalars():
    fused = NaiveFuser().fuse([GaussianState([0], [[1]]), GaussianState([4], [[3]])])
    assert (fused.mean[0, 0], fused.covar[0, 0]) == pytest.approx((1, 0.75))


def test_chernoff_fusion_is_stone_soups_covariance_intersection():
    expected = CovarianceIntersection.merge_components(ONE, OTHER, weights=[0.3, 0.7])
    fused = ChernoffFuser().fuse([ONE, OTHER], [0.3, 0.7])
    np.testing.assert_allclose(fused.mean, expected.mean)
    np.testing.assert_allclose(fused.covar, expected.covar)


def test_anything_with_a_mean_and_a_covariance_is_fused():
    class Mine(GaussianState):
        pass

    expected = ChernoffFuser().fuse([ONE, OTHER])
    duck = SimpleNamespace(state_vector=ONE.mean, mean=ONE.mean, covar=ONE.covar, timestamp=None)
    for own in duck, Mine(ONE.mean, ONE.covar), Track([ONE]):
        np.testing.assert_allclose(ChernoffFuser().fuse([own, OTHER]).mean, expected.mean)
