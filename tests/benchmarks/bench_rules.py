"""The speed of the harmonic mean: one fusion, a large batch, and mixtures."""

import numpy as np
from stonesoup.mixturereducer.gaussianmixture import CovarianceIntersection
from stonesoup.types.state import GaussianState
from timing import Row, best_times

from stonesoup_hmd import ChernoffFuser, GaussianMixtureState, HarmonicMeanFuser, functions

NDIM, PAIRS, COMPONENTS = 6, 10_000, 4


def rows() -> list[Row]:
    rng = np.random.default_rng(0)
    means = rng.normal(size=(PAIRS, 2, NDIM))
    factors = rng.normal(size=(PAIRS, 2, NDIM, NDIM + 2))
    covars = factors @ factors.swapaxes(-1, -2)
    states = [
        [GaussianState(means[k, i], covars[k, i]) for k in range(COMPONENTS)] for i in (0, 1)
    ]
    pair = [column[0] for column in states]
    mixtures = [GaussianMixtureState.from_components(column) for column in states]
    harmonic, chernoff = HarmonicMeanFuser(), ChernoffFuser()

    def stock(count=1):
        for _ in range(count):
            CovarianceIntersection.merge_components(*pair)

    one, one_stock = best_times(lambda: harmonic.fuse(pair), stock, repeat=100, number=20)
    # About as long a spell of each, so that both are as likely to be interrupted.
    batch, hundred = best_times(
        lambda: functions.harmonic_mean(means, covars), lambda: stock(100), repeat=30
    )
    ours, pcf = best_times(
        lambda: harmonic.fuse(mixtures), lambda: chernoff.fuse(mixtures), repeat=100, number=5
    )
    single, batched, mixed = one_stock / one, (hundred / 100) / (batch / PAIRS), ours / pcf
    beside = "Stone Soup's CovarianceIntersection.merge_components"
    return [
        Row(
            "One HMD fuse of two 6-D states",
            beside,
            single,
            "at least 3 times faster",
            single >= 3,
        ),
        Row(
            "harmonic_mean on 10,000 6-D pairs",
            f"{beside}, per pair",
            batched,
            "at least 80 times faster",
            batched >= 80,
        ),
        Row(
            "HMD of two 4-component 6-D mixtures",
            "our PCF",
            mixed,
            "at most 1.5 times the time",
            mixed <= 1.5,
        ),
    ]
