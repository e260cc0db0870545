"""Reading and scoring the lidar and radar recordings of the Autoferry project, NTNU."""

import json
from collections.abc import Sequence
from datetime import datetime, timezone
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from stonesoup.measures import Euclidean
from stonesoup.metricgenerator.ospametric import GOSPAMetric
from stonesoup.types.detection import Detection
from stonesoup.types.groundtruth import GroundTruthState
from stonesoup.types.state import State

from ..functions import FusionError

__all__ = ["Scan", "read_scenario", "score"]

_SENSORS = {1: "lidar", 2: "radar"}
_CUT_OFF = 30.0


class Scan(NamedTuple):
    """One scan of one sensor."""

    time: datetime
    #: ``'lidar'`` or ``'radar'``.
    sensor: str
    #: (east, north) in metres.
    detections: set[Detection]
    #: Each instrumented vessel's position, by its id. The rates are not recorded, and are zero.
    truth: dict[int, GroundTruthState]


def _load(folder: Path, ending: str) -> list:
    paths = sorted(folder.glob(f"*_{ending}.json"))
    if len(paths) != 1:
        raise FusionError(f"{folder} must hold one file named like scenario2_{ending}.json")
    try:
        records = json.loads(paths[0].read_bytes())
    except ValueError as error:
        raise FusionError(f"{paths[0]} is not valid JSON: {error}") from None
    if not isinstance(records, list):
        raise FusionError(f"{paths[0]} must hold a list, with an entry for each scan")
    return records


def _read_scan(record: dict, vessels: Any) -> Scan:
    time = datetime.fromtimestamp(float(record["time"]), timezone.utc)
    offsets = np.array(record["measurement"], float)
    if offsets.size and offsets.shape[:1] != (2,):
        raise ValueError("a measurement must have a north row and an east row")
    # Positions are stored as (north, east), and detections are relative to the ferry.
    points = offsets.reshape(2, -1).T + np.array(record["ownshipPosition"], float).reshape(2)
    if not np.isfinite(points).all():
        raise ValueError("a position is missing")
    truth = {}
    for vessel in [vessels] if isinstance(vessels, dict) else vessels:
        north, east = np.array(vessel["position"], float).ravel()[:2]
        if np.isfinite([north, east]).all():
            truth[int(vessel["targetID"])] = GroundTruthState([east, 0, north, 0], time)
    detections = {Detection([east, north], time) for north, east in points}
    return Scan(time, _SENSORS[int(record["sensorID"])], detections, truth)


def read_scenario(folder: str | Path) -> list[Scan]:
    """The lidar and radar scans in time order, from a folder such as ``scenario2``."""
    folder = Path(folder)
    records, truths = _load(folder, "detections"), _load(folder, "groundTruth")
    if len(records) != len(truths):
        raise FusionError(f"{folder} has {len(records)} scans but truth for {len(truths)}")
    scans = []
    for index, (record, vessels) in enumerate(zip(records, truths)):
        try:
            if int(record["sensorID"]) in _SENSORS:
                scans.append(_read_scan(record, vessels))
        except (KeyError, TypeError, ValueError, OverflowError) as error:
            raise FusionError(f"scan {index} in {folder} cannot be read: {error!r}") from None
    if not any(truth for *_, truth in scans):
        raise FusionError(f"{folder} has no lidar or radar scan with ground truth")
    return sorted(scans, key=lambda scan: scan[0])


def score(
    pictures: Sequence[Sequence[State]], scans: Sequence[Scan]
) -> tuple[float, float, float]:
    """Score a tracker's states (east, its rate, north, its rate) at each scan.

    Returns
    -------
    tuple
        The RMS distance from each vessel to its nearest track, the mean GOSPA (order 2), both
        cut off at 30 m, and the mean number of tracks.
    """
    distance = Euclidean((0, 2))
    gospa = GOSPAMetric(p=2, c=_CUT_OFF, measure=distance)
    errors: list[float] = []
    gospas = []
    for states, (*_, truth) in zip(pictures, scans):
        vessels = list(truth.values())
        errors += [min([_CUT_OFF, *(distance(s, vessel) for s in states)]) for vessel in vessels]
        if vessels:
            gospas.append(gospa.compute_gospa_metric(states, vessels)[0].value["distance"])
    counts = [len(states) for states in pictures]
    return (
        float(np.sqrt(np.mean(np.square(errors)))),
        float(np.mean(gospas)),
        float(np.mean(counts)),
    )
