"""Deciding what one source's reports change: which tracks are new, newer, repeated or ended."""

from collections.abc import Hashable, Sequence

import numpy as np

from ..functions.linalg import Array
from ..picture import Arrival, Estimates
from ..picture.times import NEVER, SECOND, stamp
from ..types.convert import packed_digest
from ._intake import Round, read_round, rounds
from ._ledger import OUTCOMES, track_name
from ._snapshots import Report
from ._store import Store

_USED, _REPEATED, _LATE, _REFUSED = range(len(OUTCOMES))
#: This many recent scans that lose more tracks than they keep suggest a stream of messages.
_TURNOVERS = 5


def take(store: Store, name: Hashable, reports: Sequence[Report]) -> Arrival:
    """Put one source's reports of this step into the store, in order."""
    return _Taking(store, name, reports).run()


class _Taking:
    def __init__(self, store: Store, name: Hashable, reports: Sequence[Report]) -> None:
        self.store, self.name, self.reports = store, name, reports
        self.source, self.channel = store.sources[name], store.sources.channel(name)
        self.ledger = store.sources.ledger
        #: A report's outcome is the best of its tracks'.
        self.outcomes = np.array(
            [_REFUSED if r["snapshots"] or r["unread"] else _USED for r in reports]
        )
        self.scans: list[tuple[Array, bool]] = []
        #: For each round: the rows changed, their reports before, their news and its origins.
        self.changes: list[tuple] = []

    def run(self) -> Arrival:
        store, source = self.store, self.source
        repeats = []
        for report in self.reports:
            if report["rewinds"]:
                store.rewind(source, report["at"])
            repeats.append(report["at"] == source.time)
            if report["at"] > source.time:
                if source.time != NEVER:
                    source.intervals.append(report["at"] - source.time)
                source.time = report["at"]
        for place, own in enumerate(rounds(self.reports, self.channel.incremental)):
            self._take_round(own, own.scan is not None and repeats[place])
        rows, previous, detected, origins = self._changed()
        store.admit(source, rows)
        self._notice_too_old(rows[detected], origins[detected])
        for outcome, number in enumerate(np.bincount(self.outcomes).tolist()):
            self.ledger.count(self.name, OUTCOMES[outcome], number)
        return Arrival(
            source.number,
            rows,
            detected,
            previous,
            previous,
            np.zeros(len(rows), bool),
            self.scans,
        )

    def _take_round(self, own: Round, repeat: bool) -> None:
        store, source, snapshots = self.store, self.source, own.snapshots
        self._end_tracks(own)
        places, reports = read_round(snapshots, self.channel, store.time, self.ledger)
        ids = [snapshots.ids[place] for place in places.tolist()]
        rows = np.array([source.rows.get(track_id, -1) for track_id in ids], int)
        new = rows < 0
        if new.any():
            rows[new] = store.add_tracks(source, [ids[index] for index in new.nonzero()[0]])
        outcomes = self._judge(own, places, rows, reports.times)
        # A new scan has done its job even if none of its tracks has changed.
        whole = own.scan is not None and not repeat
        np.minimum.at(self.outcomes, own.origins[places], _USED if whole else outcomes)
        if outcomes.any():
            used = outcomes == _USED
            places, rows, reports, new = places[used], rows[used], reports[used], new[used]
        news = np.zeros(0, bool)
        if len(rows):
            previous = store.tracks.reports[rows]
            news, gaps = store.write(rows, reports, snapshots, places)
            self.changes.append((rows, previous, news, own.origins[places]))
            if len(gaps):
                source.revisits.append(_middle(gaps))
                sent = np.array([report["at"] for report in self.reports])[own.origins[places]]
                lags = (sent - reports.times)[news & ~new]
                source.lags.append(_middle(lags))
        self.scans.append((rows[news], repeat))

    def _end_tracks(self, own: Round) -> None:
        rows, snapshots = self.source.rows, own.snapshots
        ended = {}
        if not all(snapshots.packed):
            for track_id, packed, at, origin in zip(*snapshots[:3], own.origins):
                if packed is None:
                    self.outcomes[origin] = _USED
                    if track_id in rows and self.store.tracks.reports.times[rows[track_id]] <= at:
                        ended[track_id] = rows[track_id]
        if own.scan is not None:
            missing = rows.keys() - snapshots.ids - set(own.scan["unread"])
            if snapshots.ids and rows:
                self._notice_turnover(2 * len(missing) - len(rows))
            ended |= {track_id: rows[track_id] for track_id in missing}
        gone = np.array(sorted(ended.values()), int)
        self.store.end_tracks(gone)
        if len(gone):
            # A later round may give these rows to new tracks, which must inherit nothing.
            self.scans = [(seen[~np.isin(seen, gone)], again) for seen, again in self.scans]
            for index, change in enumerate(self.changes):
                kept = ~np.isin(change[0], gone)
                self.changes[index] = tuple(part[kept] for part in change)

    def _judge(self, own: Round, places: Array, rows: Array, times: Array) -> Array:
        """Whether each state is newer than the track's last, the same again, or older."""
        tracks = self.store.tracks
        newest = tracks.reports.times[rows]
        outcomes = np.where(times < newest, _LATE, _USED)
        for index in (times == newest).nonzero()[0].tolist():
            row, content = rows[index], own.snapshots.packed[places[index]][1]
            seen = tracks.seen[row]
            if content == tracks.content[row] or (seen and packed_digest(content) in seen):
                outcomes[index] = _REPEATED
        for index in (outcomes == _LATE).nonzero()[0].tolist():
            time = stamp(times[index], self.store.time)
            fault = f"has a state for {time}, older than one that it has already sent"
            self.ledger.leave_out(self.name, tracks.id[rows[index]], "late", fault)
        return outcomes

    def _changed(self) -> tuple[Array, Estimates, Array, Array]:
        """The changes of every round as one, with each track's report from before the first."""
        if len(self.changes) == 1 and len(self.scans) == 1:
            return self.changes[0]
        tracks = self.store.tracks
        previous, detected = Estimates.blank(len(tracks)), np.zeros(len(tracks), bool)
        origins = np.full(len(tracks), -1)
        for rows, before, news, own_origins in self.changes:
            first = origins[rows] < 0
            previous.put(rows[first], before[first])
            detected[rows[news]], origins[rows] = True, own_origins
        rows = (origins >= 0).nonzero()[0]
        return rows, previous[rows], detected[rows], origins[rows]

    def _notice_too_old(self, rows: Array, origins: Array) -> None:
        tracks, now = self.store.tracks, self.store.now
        old = now - tracks.detected[rows] > tracks.life[rows]
        # A track that has coasted too long is just old. One whose own state is old has come late.
        old &= now - tracks.reports.times[rows] > tracks.life[rows]
        if old.any():
            self.outcomes[np.setdiff1d(origins[old], origins[~old])] = _LATE
            self.ledger.count(self.name, "tracks_left_out", int(old.sum()))
            row = rows[old][0]
            self.ledger.warn(
                self.name,
                "too old",
                f"{track_name(self.name, tracks.id[row])} has a state for "
                f"{stamp(tracks.reports.times[row], self.store.time)}, over "
                f"{tracks.life[row] / SECOND:g} s behind the centre, so it is too old to use",
                "check its clock, or raise max_age",
                track=tracks.id[row],
            )

    def _notice_turnover(self, excess: int) -> None:
        turnover = self.source.turnover
        turnover.append(excess)
        if excess > 0 and sum(own > 0 for own in turnover) >= _TURNOVERS and sum(turnover) > 0:
            self.ledger.warn(
                self.name,
                "turnover",
                f"most tracks of source {self.name!r} are missing from its next report, so they "
                "end and get new ids",
                "if its reports list only the tracks that have changed, give it as "
                "FusionSource(incremental=True)",
            )


def _middle(values: Array) -> int:
    return int(np.partition(values, len(values) // 2)[len(values) // 2])


def in_use(store: Store, arrival: Arrival) -> Arrival:
    """The arrival without its tracks that are out of use."""
    used = store.tracks.group[arrival.tracks] >= 0
    if used.all():
        return arrival
    fields = ("tracks", "detected", "previous", "basis", "fed")
    return arrival._replace(**{name: getattr(arrival, name)[used] for name in fields})
