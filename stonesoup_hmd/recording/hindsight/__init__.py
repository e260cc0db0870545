"""Fusing in hindsight: one smooth track for each target, from the whole of every recording."""

from dataclasses import replace

import numpy as np
import pymap3d

from ...functions.linalg import Array, diagonal, transpose
from ...functions.trajectory import Paths
from ...reader import TrackFileContents
from .._fused import Fused
from .._ground import Placed, variances
from .._measure import Measured
from ..narrator import Spell, progress
from ..options import RULES, Options
from ..sources import Labels
from . import _dependence
from ._compare import Comparison
from ._link import Links, existence
from ._pieces import Pieces, gather
from ._register import Correction
from ._table import Outputs
from .tuning import Tuning

_WILD = "lies far off its target's smoothed path"
_CLUTTER = "is of a brief track that no other source bears out, from a source with many such"


def fuse_hindsight(
    placed: Placed, measured: Measured, labels: Labels, options: Options, spell: Spell
) -> Fused:
    """Smooth each local track, correct the sources, link the tracks, and smooth each group."""
    sources = placed.sources
    with progress("Fusing") as bar:
        pieces = gather(placed, measured, labels, options)
        paths, pieces.parts[0] = _alone(pieces, Tuning.smoothings)
        bar.update(0.25)
        pieces, correction, shared, notes = _register(pieces, paths, placed, options, spell)
        bar.update(0.1)
        paths = _alone(pieces, 2)[0] if correction.values.any() else paths
        pieces, groups, sureness = _link(pieces, paths)
        bar.update(0.25)
        real, false = existence(
            pieces, groups, [i for i, own in enumerate(sources) if not own.incremental]
        )
        false &= not options.keep_all
        real, groups = real[~false], np.where(false, -1, np.cumsum(~false) - 1)[groups]

        level, layers = pieces.parts[0], []
        tracks, wild = groups[level.tracks], np.zeros(len(level.times), bool)
        for layer in (sets := _dependence.layers(shared)):
            mine = np.isin(level.sources, layer)
            paths, revised = pieces.smooth(np.where(mine, tracks, -1), Tuning.smoothings)
            layers.append((layer, paths))
            wild |= mine & revised.wild[:, 0]
            bar.update(0.3 / len(sets))
        outputs = Outputs(pieces, groups, placed, measured.interval)
        means, covars, flat = outputs.states(layers, RULES[options.rule][0]())
    present = outputs.members >= 0
    doubts = np.where(present, correction.doubts, correction.doubts.max()).min(1)
    covars[:, [0, 2], [0, 2]] += doubts[:, None]
    sureness = np.where(present & (present.sum(1) > 1)[:, None], sureness[outputs.members], 1)
    metadata = outputs.metadata(flat, labels.identities)
    metadata["pairing_probability"] = sureness.min(1).astype(object)
    metadata["existence_probability"] = real.astype(object)[outputs.groups]
    table = TrackFileContents(
        times=outputs.times[outputs.places],
        ids=np.arange(1, len(real) + 1).astype(str).astype(object)[outputs.groups],
        means=means,
        covars=covars,
        metadata=dict(sorted(metadata.items())),
        geodetic=False,
        origin=placed.ground.origin,
        identity_keys=tuple(labels.identities),
        whole_scans=True,
        interval=measured.interval,
    )
    refused, cluttered = _left_out(pieces, tracks, wild, placed, spell)
    biases = correction.described() if options.bias else None
    return Fused(table, outputs.times, biases, refused, notes + cluttered)


def _link(pieces: Pieces, paths: list[Paths]) -> tuple[Pieces, Array, Array]:
    """The pieces once cut; each one's group, numbered in order of time; and how sure that is."""
    step = 2 * _lived(pieces) / len(pieces.rows)
    links = Links(Comparison(pieces, paths, step))
    if len(cuts := links.cuts()):
        pieces = pieces.cut(cuts)
        links = Links(Comparison(pieces, paths := _alone(pieces, 2)[0], step))
    links.pair()
    links.stitch(paths)
    order = np.argsort(pieces.starts, kind="stable")
    _, firsts, groups = np.unique(links.groups[order], return_index=True, return_inverse=True)
    return pieces, firsts.argsort().argsort()[groups][order.argsort()], links.sureness


def _left_out(
    pieces: Pieces, tracks: Array, wild: Array, placed: Placed, spell: Spell
) -> tuple[dict[str, dict[int, str]], list[str]]:
    """Each source's unused lines with their causes, and a sentence on each cluttered source."""
    refused, notes = {}, []
    for number, source in enumerate(placed.sources):
        rows = np.flatnonzero((pieces.parts[0].sources == number) & (wild | (tracks < 0)))
        lines = np.asarray(source.contents.lines)[pieces.rows[rows]].tolist()
        refused[source.name] = {
            line: _CLUTTER if tracks[row] < 0 else _WILD for line, row in zip(lines, rows)
        }
        if count := len(set(pieces.locals[rows[tracks[rows] < 0]])):
            notes.append(
                f"{source.name} is cluttered. Its brief, unpaired tracks are left out: {count:,} "
                f"({spell('keep_all')})."
            )
    return refused, notes


def _alone(pieces: Pieces, rounds: int) -> tuple:
    """Each piece smoothed by itself. A slow error cannot be seen there, so it is left out."""
    parts = [own._replace(slow=0 * own.slow) for own in pieces.parts]
    paths, level = replace(pieces, parts=parts).smooth(parts[0].tracks, rounds)
    return paths, level._replace(slow=pieces.parts[0].slow)


def _lived(pieces: Pieces) -> float:
    return (pieces.ends - pieces.starts + pieces.intervals[pieces.sources]).sum()


def _pivots(placed: Placed) -> Array:
    """Each source's site, or else the origin if that is among its tracks, or else their middle."""
    found = []
    for source, positions in zip(placed.sources, placed.positions):
        middle = np.median(positions[:, :2], 0)
        if source.site is not None and source.site != placed.ground.origin:
            middle = np.array(pymap3d.geodetic2enu(*source.site, *placed.ground.origin)[:2])  # type: ignore
        elif source.site or np.hypot(*middle) < 5 * np.ptp(positions[:, :2], axis=0).max():
            middle = np.zeros(2)
        found.append(middle @ [1, 1j])
    return np.array(found)


def _register(
    pieces: Pieces, paths: list[Paths], placed: Placed, options: Options, spell: Spell
) -> tuple[Pieces, Correction, Array, list[str]]:
    """The rows with biases out and slow errors in; which sources share errors; and sentences."""
    level, names = pieces.parts[0], np.array([source.name for source in placed.sources])
    reaches = Tuning.reach**2 * np.array([np.median(variances(own)) for own in placed.sources])
    spreads = [diagonal(own.covars[:, 0]).mean(1) + own.slow for own in pieces.parts]
    deviations = np.sqrt(
        [[np.median(own[level.sources == i]) for i in range(len(names))] for own in spreads]
    )
    shared = _dependence.twins(placed, deviations[0])
    correction = Correction(placed, _pivots(placed), level.times.max(), options.reference)
    step = _lived(pieces) / min(len(pieces.rows) / 2, Tuning.most_points)
    seen = Comparison(pieces, paths, step)
    for _ in range(Tuning.registrations * options.bias):
        correction.fit(seen, reaches, shared.argmax(1))
        seen = Comparison(pieces, paths, step, correction)
        if not correction.values.any():
            break
    times = level.times - correction.clocks[level.sources]
    parts = [own._replace(times=times, values=own.values.copy()) for own in pieces.parts]
    turns = correction.apply(level.sources, times, [own.values for own in parts])
    turns = np.array([[turns.real, -turns.imag], [turns.imag, turns.real]]).transpose(2, 0, 1)[
        :, None
    ]
    parts[0], notes = parts[0]._replace(covars=turns @ level.covars @ transpose(turns)), []
    for part, noun in enumerate(["positions", "heights"][: len(paths)]):
        slows, alike = _dependence.excesses(seen, part, reaches, deviations[part])
        parts[part] = parts[part]._replace(slow=parts[part].slow + slows[level.sources])
        shared |= alike & (not part)
        notes += [
            f"{name}: its {noun} have slow errors of {np.sqrt(slow):,.1f} m, going by the others."
            for name, slow in zip(names, slows)
            if slow
        ]
    # A fused file may have been made from any of the others.
    relayed = np.array(["sources" in source.contents.metadata for source in placed.sources])
    shared |= relayed | relayed[:, None]
    notes += [
        f"{names[one]} and {names[other]} share errors, so {spell('rule')} combines them."
        for one, other in np.argwhere(np.triu(shared, 1))
    ]
    if correction.blamed.sum() > 1:
        notes.append(
            f"Nothing shows which of {' and '.join(names[correction.blamed > 0])} is biased, so "
            f"the difference is split; name a sound one with {spell('reference')}."
        )
    return replace(pieces, parts=parts), correction, shared, notes
