"""A centre's or a component's pickle of format version 2, made into the plain data of version 3.

Version 2 held every attribute under its own name. A key that is absent here is left absent, so
that restoring the result refuses a damaged pickle just as it does one of version 3.
"""

from typing import Any

import numpy as np

from ..functions.errors import FusionError
from . import FORMAT_VERSION, FRESH, Checkpoint

#: For each class, pairs of paths in its memory: where a value was, and where it is now. ``*``
#: stands for each source's name. A value that comes from None is new, and one that goes to None
#: is no longer kept. The steps are taken in order.
_MOVES: dict[str, list[tuple[str | None, str | None]]] = {
    "FusionCentre": [
        ("_components", "components"),
        ("relay", "relay"),
        ("_feeds/feeds", "iterators/by_source"),
        ("_feeds", None),
        ("_inbox", "inbox"),
        ("inbox/like", "inbox/first_time"),
        ("inbox/lone", "inbox/leapt"),
        ("inbox/marks", "inbox/checksums"),
        ("inbox/behind", "inbox/late"),
        ("_stepper", "stepper"),
        ("stepper/store/sources/records", "stepper/store/sources/accounts"),
        ("stepper/store/sources/accounts/*/time", "stepper/store/sources/accounts/*/clock/taken"),
        *(
            (
                f"stepper/store/sources/accounts/*/{key}",
                f"stepper/store/sources/accounts/*/clock/{key}",
            )
            for key in ("revisits", "lags", "life", "longest_life")
        ),
        # The intervals between a source's reports follow from its stamps.
        ("stepper/store/sources/accounts/*/intervals", None),
        (None, "stepper/store/sources/accounts/*/clock/stamps"),
        (None, "stepper/store/sources/accounts/*/scale"),
        (None, "stepper/store/sources/accounts/*/lifetimes"),
        (None, "stepper/existence"),
        *(
            (None, f"stepper/store/tracks/{key}")
            for key in (
                *("stride", "direction", "recent", "moved", "heard"),
                *("other_path", "passed_over", "id_shared"),
            )
        ),
        (None, "stepper/identities"),
        (None, "stepper/publisher/tracks/alone"),
    ],
    "TrackManager": [("_tracks", "tracks"), ("_ended", "ended")],
    "RecursiveStrategy": [("_groups", "groups"), ("_tracks", "tracks")],
    "TrackletStrategy": [
        ("_reports/previous", "reports/basis"),
        ("_reports/baseline", None),
        ("_reports", None),
        (None, "reports/predicted"),
    ],
    "CrossCovarianceStrategy": [
        ("_groups", "groups"),
        ("_tracks", "tracks"),
        # This was blank between steps.
        ("tracks/basis", None),
        (None, "tracks/predicted"),
        (None, "tracks/since"),
        ("_told", None),
    ],
    "LikelihoodAssociator": [
        ("_continuity/tracks", "continuity/tracks"),
        ("continuity/tracks/detected", None),
        ("continuity/tracks/stride", None),
        ("_continuity/scales", None),
        ("_continuity", None),
        ("_pairs", "pairs"),
        ("_keys", "keys"),
        ("_labels", "labels"),
    ],
    "BiasEstimator": [
        ("_news", "renewal"),
        ("_looks", "updates"),
        *((f"_{key}", key) for key in ("applied", "corrections", "root")),
        *((f"_{key}", key) for key in ("groups", "history", "lasted")),
    ],
    "BiasWatch": [
        *((f"_{key}", key) for key in ("due", "wait", "suspected")),
        (None, "scales"),
        (None, "ndim"),
    ],
    "BiasMonitor": [
        ("_survey", "filter"),
        ("filter/evidence", "filter/posterior"),
        ("filter/posterior/chances", "filter/posterior/probabilities"),
        ("filter/couples", "filter/schedule"),
        ("filter/compared", "filter/displacements"),
        ("filter/scatter", "filter/dispersion"),
        ("filter/dispersion/excess", "filter/dispersion/factor"),
        ("filter/steps", "filter/samples"),
        ("filter/samples/tracks/signs", None),
        ("filter/samples/tracks/stepped", None),
        ("filter/samples/tracks/fresh", "filter/samples/tracks/unused"),
        ("filter/samples/echoes/tracks/fed", "filter/samples/tracks/fed"),
        ("filter/samples/echoes/tracks/measured", "filter/samples/tracks/measured"),
        ("filter/samples/echoes", None),
    ],
}
#: The centre's properties that stand for one of a component's, by the component's role.
_SHORT_FORMS = {
    "associator": ("gate_probability", "correlation"),
    "strategy": ("independent_starts",),
    "manager": ("confirmation", "coast_time"),
}
#: The attribute in which a bias component keeps what it had learnt of each source's covariance
#: scale, until its centre has moved that to the source's account.
_SCALES = "_covariance_scales"


def opened(state: dict[str, Any], kind: type) -> Checkpoint:
    """The stored state of a centre or a component of this class, in today's format."""
    state = dict(state)
    partial = state.pop("partial", False)
    Checkpoint(kind.__name__, state).check(state, state, "its state", ["format_version"])
    version = state.pop("format_version")
    if version > FORMAT_VERSION:
        raise FusionError(
            f"this {kind.__name__} was stored in format version {version} by a newer release of "
            f"stonesoup-hmd, and this one reads up to version {FORMAT_VERSION}; upgrade it"
        )
    checkpoint = Checkpoint(kind.__name__, _upgraded(state, kind) if version < 3 else state)
    checkpoint.check(checkpoint.state, ("properties", "memory", "attributes"), "its state")
    return checkpoint._replace(partial=partial)


def _upgraded(state: dict[str, Any], kind: Any) -> dict[str, Any]:
    keys = [key for key in state if key.startswith("_property_")]
    properties = {key.removeprefix("_property_"): state.pop(key) for key in keys}
    names = [cls.__name__ for cls in kind.__mro__ if cls.__module__.startswith("stonesoup_hmd.")]
    moves = [move for name in names for move in _MOVES.get(name, ())]
    # What is left is a user's own, even if it has the name of one of today's keys.
    firsts = {old.split("/")[0] for old, _ in moves if old and old.startswith(("_", "relay"))}
    memory = {key: state.pop(key) for key in firsts & state.keys()}
    if scales := _take_scales(memory):
        state[_SCALES] = scales
    for old, new in moves:
        _move(memory, old.split("/") if old else [], new.split("/") if new else [])
    if "TrackManager" in names:
        properties.setdefault("min_existence", FRESH)
    if "FusionCentre" in names:
        _gather_accounts(memory)
        _undo_short_forms(properties, kind)
    return {"properties": properties, "memory": memory, "attributes": state}


def _move(tree: Any, old: list[str], new: list[str]) -> None:
    """Move a value, making any dict on its new path. A new key needs its parent to be there."""
    if not isinstance(tree, dict):
        return
    path = old or new
    if len(path) > 1 and (not old or not new or old[0] == new[0] and len(new) > 1):
        for branch in tree.values() if path[0] == "*" else [tree.get(path[0])]:
            _move(branch, old[1:], new[1:])
        return
    parent = _at(tree, *old[:-1])
    if old and old[-1] not in parent:
        return
    value = parent.pop(old[-1]) if old else FRESH
    if new:
        for key in new[:-1]:
            tree = tree.setdefault(key, {})
        tree[new[-1]] = value


def _at(tree: dict[str, Any], *path: str) -> dict[Any, Any]:
    """The dict at a path, or an empty one."""
    for key in path:
        tree = tree.get(key, {})
    return tree


def _take_scales(memory: dict[str, Any]) -> dict[Any, dict[str, Any]]:
    """Remove each source's covariance scale from a bias component's memory of version 2."""
    steps, scales = _at(memory, "_survey", "steps"), {}
    raw, judged = steps.pop("raw", ()), steps.pop("scales", {})
    for name, samples in steps.pop("samples", {}).items():
        value, error = judged.get(name, (1.0, np.inf))
        # Velocities were taken to be as far out as positions.
        samples = samples[:, [0, 1, 2, 3, 1]]
        scales[name] = {"samples": samples, "raw": name in raw, "value": value, "error": error}
        scales[name] |= {"unjudged": len(samples)} | dict.fromkeys(
            ["filtered", "lags", "observed"], FRESH
        )
    return scales


def _gather_accounts(memory: dict[str, Any]) -> None:
    """Put each source's stamps and covariance scale in its account."""
    accounts = _at(memory, "stepper", "store", "sources", "accounts")
    for name, stamps in _at(memory, "inbox").pop("stamps", {}).items():
        _at(accounts, name, "clock")["stamps"] = stamps
    bias = _at(memory, "components").get("bias_estimator", {})
    # The centre's own watch on biases is stored as its plain state.
    scales = _take_scales(bias) if isinstance(bias, dict) else None
    for name, scale in (vars(bias).pop(_SCALES, {}) if scales is None else scales).items():
        _at(accounts, name)["scale"] = scale


def _undo_short_forms(properties: dict[str, Any], kind: Any) -> None:
    """Version 2 wrote the centre's short forms into a given component, where they would stick."""
    for role, names in _SHORT_FORMS.items():
        component: Any = properties.get(role)
        for name in getattr(type(component), "properties", {}).keys() & set(names):
            short: Any = properties.get(name)
            if not np.array_equal(short, kind.properties[name].default) and np.array_equal(
                short, getattr(component, name)
            ):
                setattr(component, name, type(component).properties[name].default)
