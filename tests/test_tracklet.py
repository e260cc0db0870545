"""Information-matrix fusion against one filter that sees every measurement."""

import numpy as np
import pytest
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.track import Track
from support import assert_alike, at, gaussian
from tracking import centre, kalman, local, scans, straight

from stonesoup_hmd import HarmonicMeanFuser, NaiveFuser


def run(q, lost=(), shared_prior=False, **settings):
    """The centre's last state, and the centralised filter's."""
    predictor, updater, _ = kalman(q)
    priors = [gaussian([i, 3, -i, 1], 9, at(0)) for i in ([0, 0] if shared_prior else [0, 2])]
    tracks = [Track([prior]) for prior in priors]
    central = priors[0] if shared_prior else NaiveFuser().fuse(priors)
    fusion = centre(predictor=predictor, strategy="tracklet", **settings)
    for name, track in enumerate(tracks):
        fusion.receive(name, at(0), {track})
    for k, step in enumerate(list(zip(*(scans([straight(12)], seed) for seed in (0, 1))))[1:], 1):
        for track, (time, (detection,)) in zip(tracks, step):
            track.append(
                updater.update(SingleHypothesis(predictor.predict(track, time), detection))
            )
            central = updater.update(SingleHypothesis(predictor.predict(central, time), detection))
        for name, track in enumerate(tracks):
            if (k, name) not in lost:
                _, (fused,) = fusion.receive(name, time, {track})
    return fused, central


@pytest.mark.parametrize("feedback", [False, True])
def test_at_full_rate_it_is_the_centralised_filter(feedback):
    assert_alike(*run(0.5, independent_starts=True, feedback=feedback), 1e-8)


@pytest.mark.parametrize("feedback", [False, True])
def test_a_shared_prior_is_counted_once(feedback):
    assert_alike(*run(0.5, shared_prior=True, feedback=feedback), 1e-8)


@pytest.mark.parametrize("feedback", [False, True])
def test_without_process_noise_a_lost_report_is_made_good_by_the_next(feedback):
    lost = {(3, 0), (4, 0), (9, 1)}
    assert_alike(*run(0, lost, independent_starts=True, feedback=feedback), 1e-8)


def test_a_report_that_knows_less_than_the_last_goes_through_the_fuser():
    fusion, first, vaguer = centre(strategy="tracklet"), local("a", 0, 0), local("a", 1, 1, 50)
    fusion.receive("A", at(0), {first})
    _, (fused,) = fusion.receive("A", at(1), {vaguer})
    assert_alike(fused, HarmonicMeanFuser().fuse([fusion.predictor.predict(first, at(1)), vaguer]))
    assert np.linalg.eigvalsh(fused.covar).min() > 0
