"""From snapshots to checked reports in the central frame, leaving out any bad track."""

import datetime
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..functions.checks import ASYMMETRIC, describe, faults, is_sound
from ..functions.densities import Mixture
from ..functions.linalg import Array, symmetric, transpose
from ..picture import Estimates
from ..picture.channel import Channel
from ..picture.table import objects
from ._ledger import Ledger
from ._snapshots import Report, Snapshots

#: Larger values are taken for corruption: their squares would overflow.
_LARGEST = 1e100


class Round(NamedTuple):
    """States of one source's tracks that can be taken together, since no id comes twice."""

    snapshots: Snapshots
    #: For each state, its report's place among the source's reports of this step.
    origins: Array
    #: The report, if it is a whole scan, from which a missing track has ended.
    scan: Report | None


def rounds(reports: Sequence[Report], incremental: bool) -> Iterator[Round]:
    """A round for each scan, or as few as will hold a stream's messages in each track's order."""
    if not incremental or len(reports) == 1:
        for place, report in enumerate(reports):
            own = report["snapshots"]
            yield Round(_columns(own), np.full(len(own), place), None if incremental else report)
        return
    turns: Counter = Counter()
    taken = defaultdict(list)
    for place, report in enumerate(reports):
        for snapshot in report["snapshots"]:
            turns[snapshot[0]] = turn = turns.get(snapshot[0], 0) + 1
            taken[turn].append((snapshot, place))
    for pairs in taken.values():
        snapshots, places = zip(*pairs)
        yield Round(_columns(snapshots), np.array(places), None)


def _columns(snapshots: Sequence[tuple]) -> Snapshots:
    return Snapshots(*(zip(*snapshots) if snapshots else [()] * len(Snapshots._fields)))


def read_round(
    snapshots: Snapshots, channel: Channel, time: datetime.datetime, ledger: Ledger
) -> tuple[Array, Estimates]:
    """The places of the valid snapshots, in an order fixed by their content, and their reports."""
    name, ids = channel.name, snapshots.ids
    by_shape = defaultdict(list)
    for place, packed in enumerate(snapshots.packed):
        if packed is not None:
            by_shape[packed[0]].append(place)
    found, first_means = [], []
    for shape, listed in by_shape.items():
        local = _unpacked(snapshots, listed, shape)
        places, reasons = np.array(listed), _faults(local)
        for index, reason in reasons.items():
            ledger.leave_out(name, ids[listed[index]], "bad state", reason, reason=reason)
        if reasons:
            sound = np.delete(np.arange(len(places)), list(reasons))
            places, local = places[sound], local[sound]
        reports, failures = channel.as_reports(local, time)
        for index, error in failures.items():
            ledger.leave_out(name, ids[places[index]], "frame", error)
        order = np.lexsort(local.means[:, 0].T[::-1])
        order = order[~np.isin(order, list(failures))] if failures else order
        found.append((places[order], reports[order]))
        first_means.append(local.means[order, 0, 0])
    if len(found) == 1:
        return found[0]
    places = np.concatenate([np.zeros(0, int), *(own for own, _ in found)])
    reports, start = Estimates.blank(len(places), channel.motion.ndim), 0
    for own, part in found:
        reports.put(slice(start, start := start + len(own)), part.cut(channel.motion.ndim))
    order = np.argsort(np.concatenate([np.zeros(0), *first_means]), kind="stable")
    return places[order], reports[order]


def _unpacked(snapshots: Snapshots, places: list[int], shape: tuple[int, int]) -> Estimates:
    size, n = shape
    _, contents, weights, angles = zip(*[snapshots.packed[place] for place in places])
    values = np.frombuffer(b"".join(contents)).reshape(len(places), -1)
    means = values[:, : size * n].reshape(-1, size, n).copy()
    covars = values[:, size * n :].reshape(-1, size, n, n).copy()
    log_weights = np.array(weights) if size > 1 else np.zeros((len(places), 1))
    local = Estimates.of(Mixture(log_weights, means, covars), np.array(snapshots.times)[places])
    if any(angles):
        local.angles = objects([own or None for own in angles])
    if any(snapshots.unreported):
        for index, place in enumerate(places):
            local.known[index, [i for i in snapshots.unreported[place] or () if i < n]] = False
    return local


def _faults(local: Estimates) -> dict[int, str]:
    """What is wrong with each bad row. The others are freed of any drift from symmetry."""
    means, covars = local.means, local.covars
    sound = is_sound(means, covars)
    if sound and max(np.abs(means).max(), covars.max()) <= _LARGEST:
        return {}
    found = faults(means, covars).max(1)
    huge = (np.abs(means).max((1, 2)) > _LARGEST) | (np.abs(covars).max((1, 2, 3)) > _LARGEST)
    reasons = {}
    for row in np.flatnonzero(found | huge).tolist():
        reasons[row] = describe(found[row]) or f"has values above {_LARGEST:g}"
        if found[row] == ASYMMETRIC and _is_one_sided(covars[row]):
            reasons[row] = (
                "has an asymmetric covariance, with entries on one side only; if it comes "
                "from a reader, give covar_fields_index both (i, j) and (j, i) for each entry"
            )
    if not sound:
        with np.errstate(all="ignore"):
            covars[:] = symmetric(covars)
    return reasons


def _is_one_sided(covars: Array) -> bool:
    mirrored = transpose(covars)
    return bool(((covars == 0) != (mirrored == 0)).any())
