"""Checkpoints open whole or not at all, whichever release wrote them."""

import copy
import pickle
from collections import deque
from functools import cache

import checkpoints
import numpy as np
import pytest
import recorded
from checkpoints import BIASED, FILTERED, FOLDER, SCANS, STOP, pushed, ships
from numpy.testing import assert_allclose
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.serialise import YAML
from support import cv
from test_release import assert_same

import stonesoup_hmd as hmd
from stonesoup_hmd.picture.memory import schema_of

load = cache(checkpoints.load)
pytestmark = pytest.mark.filterwarnings("ignore::stonesoup_hmd.FusionWarning")


def stored(case):
    return pickle.loads(pickle.loads(load("running.pickle"))[str(case)])


@pytest.mark.parametrize("case", FILTERED, ids=str)
def test_a_centre_of_version_2_resumes_as_it_would_have(case):
    centre, tracks = stored(case)
    sensors, ids = recorded.scene(case[0])[0], {track.id for track in centre.tracks}
    for sensor, own in zip(sensors, tracks):
        sensor.tracks = own
    found = recorded.outputs(centre, sensors, range(recorded.HALF, recorded.STEPS))
    assert_same(found, load("resumed.json")[str(case)])
    assert ids & {track.id for track in centre.tracks}


@pytest.mark.parametrize("case", BIASED)
def test_biases_and_queued_reports_of_version_2_carry_on(case):
    centre, resumed = stored(case), load("resumed.json")
    # The estimator weighs each report by its innovation, whose last sign was not carried over.
    assert_same(
        pushed(centre, range(STOP, SCANS)), resumed[case], 0.02 if case == "estimator" else 1e-7
    )
    assert centre.counts == resumed[f"counts {case}"]
    for name, offset in resumed[f"biases {case}"].items():
        assert_allclose(centre.biases[name].offset.value, offset, atol=0.05)
    assert case != "own component" or centre.manager.reports == 2 * SCANS


@pytest.mark.parametrize("case", ["estimator", "watch"])
def test_what_version_2_had_learnt_of_each_source_is_in_its_account(case):
    accounts = stored(case).__getstate__()["memory"]["stepper"]["store"]["sources"]["accounts"]
    for account in accounts.values():
        assert len(account["clock"]["stamps"]) == STOP and len(account["scale"]["samples"]) > 100


def test_a_short_form_that_version_2_wrote_into_a_component_is_taken_out():
    centre = stored("queued")
    assert centre.coast_time and not centre.manager.coast_time


def test_readers_components_and_a_track_file_of_version_2_open(monkeypatch):
    monkeypatch.chdir(FOLDER)
    centre, names = stored("pulling"), {}
    assert_same(
        [recorded.summary(*step, names) for step in centre], load("resumed.json")["pulling"]
    )
    for items in (
        pickle.loads(load("components.pickle")),
        YAML().load(load("components.yaml").decode()),
    ):
        assert len(items) > 30
        for name, item in items.items():
            assert type(item) is getattr(hmd, name) is type(copy.deepcopy(item))
        assert items["FusionCentre"].confirmation == type(items["FusionCentre"].confirmation)(
            (2, 3)
        )
    for (time, tracks), k in zip(hmd.TrackFileReader("tracks.csv"), range(3), strict=True):
        expected = {track.id: track for track in ships("A", k)[1]}
        assert (time, {track.id for track in tracks}) == (ships("A", k)[0], expected.keys())
        for track in tracks:
            assert_allclose(track.mean, expected[track.id].mean)


def running(strategy="fresh", **settings):
    centre = hmd.FusionCentre(KalmanPredictor(cv()), strategy=strategy, max_history=1, **settings)
    pushed(centre, range(8))
    centre.receive("B", *ships("B", 5000))
    return centre


@cache
def states():
    """The class and the stored state of a running centre, and of each kind of component."""
    centres = [running(), running("recursive"), running("tracklet"), running("cross-covariance")]
    centres.append(running(bias_estimator=hmd.BiasEstimator("A")))
    parts = [centres[0]]
    for centre in centres:
        parts += centre.__getstate__()["memory"]["components"].values()
    return {type(part): part.__getstate__() for part in parts if not isinstance(part, dict)}


def records(tree, path=()):
    """Each dict of the state whose keys are fixed, and not the names of sources or tracks."""
    if isinstance(tree, list | deque) and tree and isinstance(tree[0], dict):
        yield from records(tree[0], path)
    elif isinstance(tree, dict) and tree and path[-1:] != ("attributes",):
        if all(isinstance(key, str) and key.islower() for key in tree):
            yield path, tree
        for key, value in tree.items():
            if key != "B":
                yield from records(value, (*path, key))


def test_every_unknown_or_missing_key_is_refused():
    tried = 0
    for kind, state in states().items():
        for path, record in list(records(state)):
            record["strange"] = 0
            with pytest.raises(hmd.FusionError, match="unknown key 'strange'"):
                kind.__new__(kind).__setstate__(state)
                pytest.fail(f"{kind.__name__} took an unknown key in {path}")
            del record["strange"]
            for key in list(record):
                value, tried = record.pop(key), tried + 1
                with pytest.raises(hmd.FusionError, match=f"lacks the key '{key}'"):
                    kind.__new__(kind).__setstate__(state)
                    pytest.fail(f"{kind.__name__} did without {key} in {path}")
                record[key] = value
    assert tried > 300


def test_a_renamed_key_in_version_2_is_refused():
    data = pickle.loads(load("running.pickle"))["watch"]
    assert data.count(b"_pairs") == 1
    with pytest.raises(hmd.FusionError, match="LikelihoodAssociator lacks the key 'pairs'"):
        pickle.loads(data.replace(b"_pairs", b"_paris"))


def test_an_attribute_can_be_renamed_without_a_new_version():
    class Renamed(hmd.TrackManager):
        _schema = schema_of(tracks="_tracks", ended="_gone")

    state = copy.deepcopy(states()[hmd.TrackManager])
    state["memory"]["ended"] = {"A": {"a": 1}}
    renamed = Renamed.__new__(Renamed)
    renamed.__setstate__(state)
    assert renamed._gone == {"A": {"a": 1}}


def test_a_users_own_attributes_are_stored_too():
    centre = running(manager=checkpoints.CountingManager())
    centre.note = np.arange(3)
    twin = pickle.loads(pickle.dumps(centre))
    assert twin.note.tolist() == [0, 1, 2] and twin.manager.reports == 16
