"""Checking a centre's properties, and what follows from them."""

import datetime
from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import Any

import numpy as np
from stonesoup.feeder import Feeder
from stonesoup.predictor import Predictor
from stonesoup.reader.base import TrackReader

from ..frame.base import SourceFrame
from ..functions.association import association_threshold, check_correlation
from ..functions.checks import check_choice, check_count
from ..functions.densities import Gaussian
from ..functions.errors import FusionError
from ..functions.modes import ONTO_MODES
from ..fuser import Fuser
from ..imm import IMMPredictor
from ..types.convert import read_checked
from ..types.mapping import checked_mapping
from ..types.warning import warn
from ._records import Source
from ._strategies import STRATEGIES

_UNKNOWN_VARIANCE = 1e8


def check_settings(centre: Any) -> None:
    for name, kind, example in [
        ("predictor", Predictor, "a predictor, such as KalmanPredictor(model)"),
        ("fuser", Fuser, "a Fuser, such as ChernoffFuser()"),
        ("sources", Mapping | None, "a dict of sources by name"),
        ("frames", Mapping | None, "a dict of frames by source name"),
        ("max_age", datetime.timedelta | None, "a timedelta"),
        ("coast_time", datetime.timedelta, "a timedelta"),
        ("incremental", Collection | None, "a list of source names"),
    ]:
        value = getattr(centre, name)
        if not isinstance(value, kind) or isinstance(value, str):
            raise FusionError(f"{name} is a {type(value).__name__}; give {example}")
        if isinstance(value, datetime.timedelta) and value < datetime.timedelta(0):
            raise FusionError(f"{name} is negative; give a timedelta of zero or more")
    centre.fuser.check_properties()
    check_choice("strategy", centre.strategy, STRATEGIES)
    check_choice("feedback_method", centre.feedback_method, ONTO_MODES)
    association_threshold(1, centre.gate_probability)
    check_correlation(centre.correlation)
    if centre.max_history is not None:
        check_count("max_history", centre.max_history)
    try:
        hits, reports = centre.confirmation
        check_count("M", hits)
        check_count("N - M + 1", reports - hits + 1)
    except (TypeError, ValueError):
        raise FusionError(
            f"confirmation is {centre.confirmation!r}; give (M, N) with 1 <= M <= N"
        ) from None
    for name, source in (centre.sources or {}).items():
        if not isinstance(source, Iterable):
            raise FusionError(f"source {name!r} must be an iterable of (time, tracks)")


def warn_of_unused_names(centre: Any) -> None:
    for setting in ("frames", "incremental"):
        for name in getattr(centre, setting) or ():
            if name not in centre.sources:
                warn(f"{setting} names {name!r}, but the sources are {list(centre.sources)}")


def _ndim(centre: Any) -> int:
    if isinstance(centre.predictor, IMMPredictor):
        return centre.predictor.ndim
    return centre.predictor.transition_model.ndim


def unreported(centre: Any) -> tuple[Gaussian, Gaussian]:
    """What a coordinate that no source reports is predicted as, and what it is output as."""
    n = _ndim(centre)
    for name in centre.frames or {}:
        new_source(centre, name)
    if centre.prior is None:
        zero = np.zeros(n)
        return Gaussian(zero, np.zeros((n, n))), Gaussian(zero, _UNKNOWN_VARIANCE * np.eye(n))
    prior = read_checked(centre.prior, "prior").mixture
    if prior.means.shape[-1] != n:
        raise FusionError(f"prior must be a Gaussian on the central state, of {n} dimensions")
    return prior.gaussian, prior.gaussian


def new_source(centre: Any, name: Hashable) -> Source:
    frame = (centre.frames or {}).get(name)
    if not isinstance(frame, SourceFrame):
        frame = SourceFrame(mapping=frame)
    if centre.incremental is None:
        given = (centre.sources or {}).get(name)
        incremental = isinstance(given, TrackReader) and not isinstance(given, Feeder)
    else:
        incremental = name in centre.incremental
    frame.check(_ndim(centre), f"source {name!r}")
    return Source(name, frame, checked_mapping(frame.mapping, _ndim(centre), ""), incremental)
