"""Writing fused estimates out: into the fused tracks, and back into the local ones."""

import numpy as np
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.track import Track

from ..functions._densities import Gaussian, Mixture
from ..functions._partial import embedded, marginal
from ..functions._reduction import merge_down
from ..imm._receiving import with_estimate
from ..types._angles import Angles, make_vector
from ..types._convert import (
    PREDICTION,
    UPDATE,
    Density,
    digest,
    make_state,
    origins_by_digest,
    read_state,
    without_weightless,
)
from ..types._warning import warn
from ._picture import Picture
from ._records import Entry, Estimate, Member


def publish(
    entry: Entry,
    fused: Estimate,
    inputs: list[Estimate],
    angles: Angles,
    unknown: Gaussian,
    max_history: int | None,
) -> None:
    """Give the entry's track one state at the estimate's time."""
    mixture = without_weightless(fused.mixture)
    if len(fused.known) < len(unknown.mean):
        mixture = embedded(marginal(mixture, fused.known), fused.known, *unknown)
    origins = origins_by_digest(mixture, [each.mixture for each in inputs])
    mixture = Mixture(mixture.log_weights, mixture.means.copy(), mixture.covars.copy())
    density = Density(mixture, angles, fused.time)
    sources = {name: member.id for name, member in entry.members.items()}
    if entry.renewed or entry.track is None:
        # Deleters look for a hypothesis, and tracks take their metadata from its measurement.
        vector = make_vector(mixture.mean, angles)
        measurement = Detection(vector, timestamp=entry.evidence, metadata={"sources": sources})
        hypothesis = SingleHypothesis(None, measurement)
        entry.state = make_state(density, UPDATE, origins, hypothesis=hypothesis)
    else:
        entry.state = make_state(density, PREDICTION, origins)
    if entry.track is None:
        entry.track = Track()
    states, metadatas = entry.track.states, entry.track.metadatas
    if states and states[-1].timestamp == fused.time:
        del states[-1], metadatas[-1]
    metadatas.append({**entry.track.metadata, "sources": sources})
    states.append(entry.state)
    if max_history is not None and len(states) > max_history:
        del states[:-max_history], metadatas[:-max_history]
        entry.track.init_metadata = {"sources": metadatas[0].get("sources", {})}


def give_feedback(picture: Picture, entry: Entry, fused: Estimate, method: str) -> None:
    """Return the estimate to each member whose live track is still at its time."""
    for member in entry.members.values():
        track = member.track
        if member.report.time == fused.time and track and track.states[-1] is member.state:
            try:
                _feed(picture, member, track, fused.mixture, method)
            except (ValueError, ArithmeticError) as error:
                warn(f"{member.name} got no feedback: {error}")


def _feed(picture: Picture, member: Member, track: Track, fused: Mixture, method: str) -> None:
    source = picture.sources[member.source]
    angles = {
        place: picture.angles[i] for place, i in enumerate(source.known) if i in picture.angles
    }
    own = Density(marginal(fused, source.known), angles, member.report.time)
    mixture = source.frame._carry(own, to_centre=False).mixture
    if not np.isfinite(mixture.covars).all():
        raise ValueError("its frame gave a covariance that is not finite")
    state = with_estimate(member.state, mixture, member.origin, method)
    track.states[-1] = member.state = state
    kept, angles, _ = read_state(state)
    member.seen = (member.seen[0], digest(kept))
    kept = Mixture(kept.log_weights, kept.means.copy(), kept.covars.copy())
    back = source.frame._carry(Density(kept, angles, member.report.time), to_centre=True)
    member.baseline = picture.placed(back, source, member.entry)


def adopt_feedback(picture: Picture, method: str | None) -> None:
    """Take up what a centre above has fed back to our tracks, and with a method pass it down."""
    for entry in picture.entries.values():
        track, old = entry.track, entry.estimate
        if not track or old is None or track.states[-1] is entry.state:
            continue
        entry.state = track.states[-1]
        mixture = read_state(entry.state).mixture
        fused = old._replace(
            mixture=Mixture(mixture.log_weights, mixture.means.copy(), mixture.covars.copy())
        )
        if method is not None:
            give_feedback(picture, entry, fused, method)
        kept = merge_down(fused.mixture, old.mixture.size)
        kept = embedded(marginal(kept, old.known), old.known, *picture.filling)
        entry.estimate = old._replace(mixture=kept)
        entry.commit()
