"""Writing fused estimates out: into the fused tracks, and back into the local ones."""

import numpy as np
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.track import Track

from ..frame.base import Carried
from ..functions.densities import select
from ..functions.partial import marginal
from ..functions.reduction import merge_down
from ..imm.receiving import with_estimate
from ..types.angles import make_vector, picked_angles
from ..types.convert import (
    PREDICTION,
    UPDATE,
    Density,
    detached,
    digest,
    make_state,
    origins_by_digest,
    read_state,
    without_weightless,
)
from ..types.warning import warn
from ._picture import Picture
from ._records import Entry, Estimate, Member
from ._reports import into_centre


def publish(
    entry: Entry, fused: Estimate, inputs: list[Estimate], max_history: int | None
) -> None:
    """Give the entry's track one state at the estimate's time."""
    mixture = without_weightless(fused.mixture)
    origins = origins_by_digest(mixture, [each.mixture for each in inputs])
    density = Density(detached(mixture), fused.angles, fused.time)
    new = entry.track is None
    track = entry.track = Track() if entry.track is None else entry.track
    metadata: dict = {"sources": {name: member.id for name, member in entry.members.items()}}
    ndim = mixture.means.shape[-1]
    if len(fused.known) < ndim or "unreported" in track.metadata:
        metadata["unreported"] = [i for i in range(ndim) if i not in fused.known]
    if entry.renewed or new:
        # Deleters look for a hypothesis, and tracks take their metadata from its measurement.
        vector = make_vector(mixture.mean, fused.angles)
        measurement = Detection(vector, timestamp=entry.evidence, metadata=metadata)
        hypothesis = SingleHypothesis(None, measurement)
        entry.state = make_state(density, UPDATE, origins, hypothesis=hypothesis)
    else:
        entry.state = make_state(density, PREDICTION, origins)
    states, metadatas, metadata = track.states, track.metadatas, {**track.metadata, **metadata}
    while states and states[-1].timestamp >= fused.time:
        del states[-1], metadatas[-1]
    states.append(entry.state)
    metadatas.append(metadata)
    if max_history is not None and len(states) > max_history:
        del states[:-max_history], metadatas[:-max_history]
        track.init_metadata = dict(metadatas[0])


def give_feedback(picture: Picture, entry: Entry, fused: Estimate, method: str) -> None:
    """Return the estimate to each member whose live track is still at its time."""
    for member in entry.members.values():
        track = member.track
        if member.report.time == fused.time and track and track.states[-1] is member.state:
            try:
                _feed(picture, member, track, fused, method)
            except (ValueError, ArithmeticError) as error:
                warn(f"{member.name} got no feedback: {error}")


def _feed(picture: Picture, member: Member, track: Track, fused: Estimate, method: str) -> None:
    source = picture.sources[member.source]
    own = Density(
        marginal(fused.mixture, source.known),
        picked_angles(fused.angles, source.known),
        fused.time,
    )
    carried = Carried(select(own.mixture, None), own.angles, source.known)
    local, local_angles, _ = read_state(member.state)
    mixture = source.frame.out_of_centre(carried, [fused.time], select(local, None), local_angles)
    mixture = select(mixture, 0)
    if not np.isfinite(mixture.covars).all():
        raise ValueError("its frame gave a covariance that is not finite")
    state = with_estimate(member.state, mixture, member.origin, method)
    track.states[-1] = member.state = state
    kept, angles, _ = read_state(state)
    member.seen += (digest(kept),)
    back = into_centre(source, Density(detached(kept), angles, fused.time))
    member.baseline = picture.placed(back, source, member.entry)


def adopt_feedback(picture: Picture, method: str | None) -> None:
    """Take up what a centre above has fed back to our tracks, and with a method pass it down."""
    for entry in picture.entries.values():
        track, old = entry.track, entry.estimate
        if not track or old is None or track.state is entry.state or track.timestamp != old.time:
            continue
        entry.state = track.state
        fused = old._replace(mixture=detached(read_state(entry.state).mixture))
        if method is not None:
            give_feedback(picture, entry, fused, method)
        kept = fused._replace(mixture=merge_down(fused.mixture, old.mixture.size))
        entry.estimate = kept.filled(picture.filling)
        entry.commit()
