"""A centre's pickle of format version 1, made into the plain data of version 2.

It is written against that data and not against today's classes, so it need never change.
"""

import importlib
from collections import deque
from collections.abc import Sequence
from datetime import datetime, timedelta, timezone
from typing import Any

import numpy as np

from ..functions.linalg import Array

_NEVER = -(2**61)
_TICK = timedelta(microseconds=1)


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """The state of a centre in version 2, if it is of version 1, which had no number."""
    if "format_version" in state or "_picture" not in state:
        return state
    picture, time = state.pop("_picture"), state.pop("_time")
    feeds, relay = state.pop("_feeds"), state.pop("_relay")
    del state["_unknown"]
    state |= {"format_version": 2, "partial": True, "_components": {}, "relay": vars(relay)}
    state["_feeds"] = {"feeds": {name: _feed(own) for name, own in vars(feeds)["_feeds"].items()}}
    if time is None:
        return state
    sources, entries = list(picture.sources.values()), list(picture.entries.values())
    members = [member for source in sources for member in source.members.values()]
    joined = {
        m: rank for rank, m in enumerate((m for e in entries for m in e.members.values()), 1)
    }
    stamps = {source.name: deque(_stamps(source), 64) for source in sources}
    state["_inbox"] = {"like": _steady(time), "newest": _micros(time), "stamps": stamps}
    state["_stepper"] = {
        "store": _store(picture, time, members, joined, state["_property_max_age"]),
        "publisher": {
            "groups": {
                "track": _objects([entry.track for entry in entries]),
                "state": _objects([entry.state for entry in entries]),
                "metadata": _objects([{"sources": {}} for _ in entries]),
            }
        },
        "feedback": {
            "tracks": {
                "origin": _objects([member.origin for member in members]),
                "given": _objects(
                    [
                        (m.track, m.state)
                        if m.track and m.baseline is not m.report and len(m.seen) > 1
                        else None
                        for m in members
                    ]
                ),
            }
        },
    }
    state["_components"] = _components(state, picture, members, joined)
    # It goes on with the associator that it had, so that its tracks carry on as they would have.
    state["_property_associator"] = state["_components"]["associator"]
    return state


def _feed(feed: Any) -> dict[str, Any]:
    unread = [(feed.waiting.time, feed.waiting.tracks)] if feed.waiting else []
    return {
        "source": feed.source,
        "iterator": feed.iterator,
        "count": feed.count,
        "unread": unread,
    }


def _store(picture: Any, time: datetime, members: list, joined: dict, max_age: Any) -> dict:
    names, entries = list(picture.sources), list(picture.entries.values())
    rows, groups = ({item: row for row, item in enumerate(own)} for own in (members, entries))
    lives = {name: _life(source, max_age) for name, source in picture.sources.items()}
    records = {
        name: {
            "number": names.index(name),
            "rows": {member.id: rows[member] for member in source.members.values()},
            "time": _micros(source.time),
            "intervals": [interval // _TICK for interval in source.intervals],
            "revisits": [interval // _TICK for interval in source.revisits],
            "life": lives[name],
            "longest_life": lives[name],
        }
        for name, source in picture.sources.items()
    }
    tracks = {
        "source": [names.index(member.source) for member in members],
        "id": _objects([member.id for member in members]),
        "group": [groups.get(member.entry, -1) for member in members],
        "joined": [joined.get(member, 0) for member in members],
        "reports": _estimates([member.report for member in members]),
        "estimates": _estimates([member.current for member in members]),
        "detected": [_micros(member.evidence) for member in members],
        "detections": [2] * len(members),
        "relayed": [member.relayed for member in members],
        "life": [lives[member.source] for member in members],
        "seen": _objects([member.seen for member in members]),
        "live": _objects([(m.track, m.state) if m.track else None for m in members]),
    }
    columns = {
        "serial": [entry.serial for entry in entries],
        "confirmed": [entry.track is not None for entry in entries],
        "estimates": _estimates([entry.estimate for entry in entries]),
        "held": [_micros(entry.held) for entry in entries],
        "expires": [_micros(entry.expires) for entry in entries],
        "detected": [_micros(entry.evidence) for entry in entries],
        "renewed": [entry.renewed for entry in entries],
        "relabelled": [True] * len(entries),
    }
    return {
        "time": _steady(time),
        "now": _micros(time),
        "steps": [_micros(time)],
        "serial": max(vars(picture)["_serial"], len(joined)),
        "sources": {"records": records},
        "tracks": tracks,
        "groups": columns,
    }


def _components(state: dict, picture: Any, members: list, joined: dict) -> dict[str, Any]:
    def made(name: str, properties: Sequence[str], **memory: Any) -> Any:
        cls = getattr(importlib.import_module("stonesoup_hmd"), name)
        component = cls.__new__(cls)
        given = {f"_property_{key}": state[f"_property_{key}"] for key in properties}
        component.__setstate__({"format_version": 2, "partial": True, **given, **memory})
        return component

    entries, sources = list(picture.entries.values()), picture.sources
    hits = _objects([sources[member.source].hits.get(member.id, 0) for member in members])
    ended = {
        n: {i: b for i, b in s.hits.items() if i not in s.members} for n, s in sources.items()
    }
    components = {
        "associator": made("GateAssociator", ["gate_probability", "correlation"]),
        "manager": made(
            "TrackManager", ["confirmation", "coast_time"], _tracks={"hits": hits}, _ended=ended
        ),
    }
    # Each track is given two detections, of which the central track's base holds one or both.
    in_base = [
        (
            0 if m.first else 2 - m.pending,
            joined.get(m, 0) * (m.previous is not None or not m.pending),
        )
        for m in members
    ]
    memory = {
        "_groups": {
            "base": _estimates([entry.base for entry in entries]),
            "newest": _estimates([entry.estimate for entry in entries]),
        },
        "_tracks": {
            "in_base": np.reshape(in_base, (-1, 2)),
            "in_newest": np.reshape([(2, joined.get(member, 0)) for member in members], (-1, 2)),
        },
    }
    if state["_property_strategy"] == "recursive":
        components["strategy"] = made("RecursiveStrategy", [], **memory)
    elif state["_property_strategy"] == "tracklet":
        memory["_reports"] = {
            "baseline": _estimates([member.baseline for member in members]),
            "previous": _estimates([member.previous for member in members]),
        }
        components["strategy"] = made("TrackletStrategy", ["independent_starts"], **memory)
    return components


def _estimates(estimates: Sequence[Any]) -> dict[str, Array]:
    given = {row: own for row, own in enumerate(estimates) if own is not None}
    shapes = [own.mixture.means.shape for own in given.values()]
    count, (size, n) = len(estimates), np.max([(1, 0), *shapes], 0)
    columns = {
        "log_weights": np.where(np.arange(size), -np.inf, np.zeros((count, 1))),
        "means": np.zeros((count, size, n)),
        "covars": np.zeros((count, size, n, n)),
        "sizes": np.ones(count, int),
        "known": np.zeros((count, n), bool),
        "angles": np.full(count, None, object),
        "times": np.full(count, _NEVER),
        "labels": np.zeros((count, size, 0)),
    }
    for row, (mixture, known, time, angles) in given.items():
        for name, values in zip(["log_weights", "means", "covars"], mixture):
            columns[name][row, : len(values)] = values
        columns["sizes"][row], columns["known"][row, list(known)] = len(mixture.means), True
        columns["angles"][row], columns["times"][row] = angles or None, _micros(time)
    return columns


def _life(source: Any, max_age: timedelta | None) -> int:
    usual = [5 * sorted(own)[len(own) // 2] for own in (source.intervals, source.revisits) if own]
    learnt = max([timedelta(seconds=10 if source.revisits else 20), *usual])
    return min((learnt if max_age is None else max_age) // _TICK, 2**57)


def _stamps(source: Any) -> list[int]:
    stamps = [] if source.time is None else [_micros(source.time)]
    for interval in reversed(source.intervals):
        stamps.insert(0, stamps[0] - interval // _TICK)
    return stamps


def _steady(time: datetime) -> datetime:
    return time if time.tzinfo is None else time.astimezone(timezone.utc)


def _micros(time: datetime | None) -> int:
    if time is None:
        return _NEVER
    return (_steady(time).replace(tzinfo=None) - datetime(1970, 1, 1)) // _TICK


def _objects(items: list[Any]) -> Array:
    return np.fromiter(items, object, len(items))
