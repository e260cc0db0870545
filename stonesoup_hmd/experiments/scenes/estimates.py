"""Gathering what is to be scored: a centre's tracks, one source's, or the oracle's."""

import datetime
from bisect import bisect_right
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ...functions.densities import Mixture
from ...functions.linalg import Array
from ...fuser import Fuser
from ..engines.scenarios import START
from .motion import predicted
from .reports import SensorReport
from .scoring import ABSENT, TrackRows

#: What a centre gives when it is iterated.
Outputs = Iterable[tuple[datetime.datetime, Iterable[Any]]]


def newest(reports: Sequence[SensorReport], seconds: float) -> SensorReport:
    """A source's last report by a time. Before its first, an empty one."""
    count = bisect_right(reports, seconds, key=lambda report: report.seconds)
    return reports[count - 1] if count else reports[0].only(np.arange(0))


def held_targets(sources: Sequence[Sequence[SensorReport]], seconds: Array, targets: int) -> Array:
    """Whether each source has a track of each target, shape (times, targets, sources)."""
    held = np.zeros((len(seconds), targets, len(sources)), bool)
    for source, reports in enumerate(sources):
        for step, now in enumerate(seconds):
            followed = newest(reports, now).targets
            held[step, followed[followed >= 0], source] = True
    return held


def watch(outputs: Outputs, sources: Mapping[str, Any], since: float, ndim: int) -> TrackRows:
    """Run a centre to its end, and keep its last output for each time from ``since`` seconds.

    ``sources`` are the ones that it pulls from, whose ``reports`` say what its members follow.
    """
    kept: dict[float, list[Any]] = {}
    for time, tracks in outputs:
        if (now := (time - START).total_seconds()) >= since:
            # Feedback and later reports may change a track, so take what it holds now.
            kept[now] = [
                (track.id, dict(track.metadata), np.ravel(track.mean), np.array(track.covar))
                for track in tracks
            ]
    unread = {name: list(source.reports)[::-1] for name, source in sources.items()}
    targets: dict[tuple[str, str], int] = {}
    follows = []
    for now, rows in kept.items():
        for name, reports in unread.items():
            while reports and reports[-1].seconds <= now:
                report = reports.pop()
                targets.update(zip(((name, str(i)) for i in report.ids), report.targets))
        for _, metadata, _, _ in rows:
            members = metadata["sources"]
            follows += [targets[n, members[n]] if n in members else ABSENT for n in sources]
    flat = [row for rows in kept.values() for row in rows]
    ids, metadatas, means, covars = ([row[field] for row in flat] for field in range(4))
    return TrackRows(
        np.array(list(kept)),
        np.repeat(np.arange(len(kept)), [len(rows) for rows in kept.values()]),
        np.array(ids),
        np.array(follows, int).reshape(-1, len(sources)),
        np.array(means, float).reshape(-1, ndim),
        np.array(covars, float).reshape(-1, ndim, ndim),
        metadatas,
    )


def alone(reports: Sequence[SensorReport], seconds: Array, noise: float) -> TrackRows:
    """One source's newest tracks, predicted to each time with process noise ``noise``."""
    parts = []
    for step, now in enumerate(seconds):
        then, ids, targets, _, means, covars = newest(reports, now)
        moved = predicted(means, covars, noise, now - then)
        parts.append((np.full(len(ids), step), ids, targets[:, None], *moved))
    steps, ids, follows, means, covars = map(np.concatenate, zip(*parts))
    return TrackRows(seconds, steps, ids, follows, means, covars)


def true_tracks(report: SensorReport) -> SensorReport:
    """The report with no false track, and only the most certain track of each target."""
    order = np.argsort(np.linalg.det(report.covars))
    targets, firsts = np.unique(report.targets[order], return_index=True)
    return report.only(order[firsts[targets >= 0]])


def fused_by_target(sources: Sequence[TrackRows], targets: int, fuser: Fuser) -> TrackRows:
    """Fuse each target's tracks afresh at each time. A source has at most one for a target."""
    seconds, ndim = sources[0].seconds, sources[0].means.shape[-1]
    rows = np.full((len(seconds), targets, len(sources)), -1)
    for place, source in enumerate(sources):
        rows[source.steps, source.follows[:, 0], place] = np.arange(len(source.steps))
    steps, owners = np.nonzero((rows >= 0).any(-1))
    rows = rows[steps, owners]
    means, covars = np.empty((len(rows), ndim)), np.empty((len(rows), ndim, ndim))
    for pattern in np.unique(rows >= 0, axis=0):
        alike = ((rows >= 0) == pattern).all(-1)
        inputs = [
            Mixture.from_gaussian(source.means[own], source.covars[own])
            for source, own, present in zip(sources, rows[alike].T, pattern)
            if present
        ]
        fused = fuser.fuse_arrays(inputs) if len(inputs) > 1 else inputs[0]
        means[alike], covars[alike] = fused.gaussian
    follows = np.where(rows >= 0, owners[:, None], ABSENT)
    return TrackRows(seconds, steps, owners, follows, means, covars)
