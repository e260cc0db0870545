"""Scores for a run of tracks, given the target that each local track really follows."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from ...functions.linalg import Array

#: Stands in place of a target's number where a fused track has no local track from a source.
ABSENT = -2


class TrackRows(NamedTuple):
    """Every track that was output at K times, one row for each track at each time."""

    #: Shape (K,).
    seconds: Array
    #: Shape (N,): the place in ``seconds`` of each row's time.
    steps: Array
    #: Shape (N,): the tracks' ids.
    ids: Array
    #: Shape (N, sources): the target that the member from each source follows, or ``FALSE``,
    #: or ``ABSENT``.
    follows: Array
    #: Shapes (N, n) and (N, n, n).
    means: Array
    covars: Array
    #: Each row's metadata, where the tracks came from a centre.
    metadata: Sequence[dict[str, Any]] = ()


class Scores(NamedTuple):
    """How well one set of tracks did, over all the scored times.

    A *member* is a local track that a fused track lists in ``metadata['sources']``. Any two
    members of one fused track make a *pair*, so three members make three pairs. A pair is
    *right* if both follow the same target, and *wrong* otherwise, as it is whenever one of them
    is a false track. Two sources that both hold a track of a target should give one right pair;
    where they do not, that is one *missed* pair. With each counted at every scored time::

        right_pairs = right / (right + wrong + missed)

    One track put with the wrong partner thus costs twice, as a wrong and as a missed pair. If
    there is nothing to pair and nothing is paired, the share is 1.

    A fused track *belongs* to the target that most of its members follow. Where targets tie,
    its squared errors are averaged over them, so that a muddled track cannot choose its truth;
    for switches and duplicates it belongs to the nearest. A track whose members are all false
    belongs to none, and counts only in ``gospa`` and ``tracks_per_target``.
    """

    #: The share defined above, from 0 to 1.
    right_pairs: float
    #: The mean numbers of wrong and of missed pairs at one time.
    wrong_pairs: float
    missed_pairs: float
    #: How often a target's track stops belonging to it and another takes over, summed over the
    #: targets. Of several that could take over, the nearest does.
    id_switches: float
    #: The root mean square distance in metres from each track to its target. Every track of a
    #: doubled target counts.
    rmse: float
    #: The mean normalised estimation error squared of the same tracks, on position and
    #: velocity, divided by the number of dimensions. The ideal is 1.
    nees: float
    #: The mean of :func:`gospa` in metres, which looks only at positions and not at members.
    gospa: float
    #: The number of tracks over the number of targets that some source holds.
    tracks_per_target: float
    #: The mean number at one time of tracks that belong to a target beyond its first.
    duplicates: float


def gospa(positions: Array, truths: Array, cut_off: float) -> float:
    """The GOSPA distance of order 2, with alpha 2, between positions (N, d) and truths (M, d).

    Its square is the least sum of squared distances over assigned couples, plus half the square
    of ``cut_off`` for each track or target that is left over.
    """
    costs = np.minimum(np.square(positions[:, None] - truths).sum(-1), cut_off**2)
    left_over = abs(len(positions) - len(truths))
    return float(np.sqrt(costs[linear_sum_assignment(costs)].sum() + left_over * cut_off**2 / 2))


def score(estimates: TrackRows, truths: Array, held: Array, cut_off: float) -> Scores:
    """Score tracks as :class:`Scores` describes.

    ``truths`` (K, targets, n) are the true states at the K times of ``estimates``, and ``held``
    (K, targets, sources) says which of them each source has a track of. ``cut_off`` is GOSPA's.
    """
    _, steps, ids, follows, means, covars, _ = estimates
    right, wrong, missed = _count_pairs(steps, follows, held)
    votes = (follows[..., None] == np.arange(truths.shape[1])).sum(1)
    # One entry for each track and each target that it belongs to.
    rows, owners = np.nonzero((votes > 0) & (votes == votes.max(-1, keepdims=True)))
    shares = 1 / np.bincount(rows)[rows]
    errors = means[rows] - truths[steps[rows], owners]
    squares = np.square(errors[:, ::2]).sum(-1)
    normalised = (errors * np.linalg.solve(covars[rows], errors[..., None])[..., 0]).mean(-1)
    distances = [
        gospa(means[steps == step, ::2], truth[:, ::2], cut_off)
        for step, truth in enumerate(truths)
    ]
    by_distance = np.lexsort((squares, steps[rows]))
    nearest = by_distance[np.sort(np.unique(rows[by_distance], return_index=True)[1])]
    claims = steps[rows[nearest]], owners[nearest], ids[rows[nearest]]
    tracked = len(np.unique(claims[0] * truths.shape[1] + claims[1]))
    return Scores(
        right_pairs=right / (right + wrong + missed) if right + wrong + missed else 1.0,
        wrong_pairs=wrong / len(truths),
        missed_pairs=missed / len(truths),
        id_switches=_count_switches(*claims),
        rmse=float(np.sqrt(np.average(squares, weights=shares))) if len(rows) else np.nan,
        nees=float(np.average(normalised, weights=shares)) if len(rows) else np.nan,
        gospa=float(np.mean(distances)),
        tracks_per_target=len(steps) / int(held.any(-1).sum()) if held.any() else np.nan,
        duplicates=(len(nearest) - tracked) / len(truths),
    )


def _count_pairs(steps: Array, follows: Array, held: Array) -> tuple[int, int, int]:
    """The right, the wrong and the missed."""
    first, second = np.triu_indices(follows.shape[1], 1)
    one, other = follows[:, first], follows[:, second]
    agree = (one == other) & (one >= 0)
    wrong = (one != ABSENT) & (other != ABSENT) & ~agree
    wanted = held[..., first] & held[..., second]
    joined = np.zeros_like(wanted)
    rows, couples = np.nonzero(agree)
    joined[steps[rows], one[rows, couples], couples] = True
    return int((wanted & joined).sum()), int(wrong.sum()), int((wanted & ~joined).sum())


def _count_switches(steps: Array, owners: Array, ids: Array) -> int:
    """The rows come in order of time, and then of distance from their targets."""
    candidates: dict[tuple[int, int], list] = {}
    for key, track in zip(zip(steps.tolist(), owners.tolist()), ids.tolist()):
        candidates.setdefault(key, []).append(track)
    current: dict[int, Any] = {}
    switches = 0
    for (_, target), tracks in candidates.items():
        if current.setdefault(target, tracks[0]) not in tracks:
            current[target] = tracks[0]
            switches += 1
    return switches
