"""Looking for pairs between two sources whose tracks the centre has largely left apart."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree
from scipy.special import chdtri

from ..functions.alignment import Aligner
from ..functions.linalg import Array, apply, diagonal, transpose
from ..functions.registration import precisions
from ..picture import Picture
from ._model import Model, usable

#: The most tracks that are tried, and the most candidates for each.
_TRACKS, _CANDIDATES = 40, 24
#: A bias needs this many pairs, and this much more log evidence than any other explanation.
FEWEST, _DECISIVE = 3, 5.0
#: An alignment is complete if it pairs this share of the tracks.
COMPLETE = 0.85
#: The chance that right pairs, with no bias left between them, are judged not to fit.
_MISFIT = 1e-3


class Finding(NamedTuple):
    #: Rows of tracks, shape (K, 2), that a new bias brings together. There may be none.
    pairs: Array
    #: Whether the targets form a pattern that can be paired in several ways, so that the pairs
    #: which the centre has made say nothing.
    doubtful: bool = False


_NOTHING = Finding(np.zeros((0, 2), int))
_DOUBT = _NOTHING._replace(doubtful=True)


def search(
    picture: Picture,
    model: Model,
    sides: tuple[Array, Array],
    applied: Array,
    prior: Array,
    suspected: bool,
) -> Finding:
    """Try to lay the first side's tracks on the second's.

    ``applied`` has the bias now removed from each, ``prior`` the deviations of their difference,
    and ``suspected`` says whether there is other reason to think that one of them is biased.
    """
    own, other = (picture.tracks.estimates[rows].by_moments() for rows in sides)
    shared = np.asarray(usable(own).all(0) & usable(other).all(0))
    axes = model.axes[shared[model.axes]]
    if not len(axes):
        return _NOTHING
    places, others = own.mean[:, axes], other.mean[:, axes]
    nearest = np.arange(min(_CANDIDATES, len(others))) + 1
    gaps, candidates = cKDTree(others).query(places, nearest)
    rows = _sample(places, gaps[:, 0], 5 * prior[0])
    candidates = candidates[rows]

    slopes = model.slopes(model.steadied(*other.gaussian))[candidates][..., shared, :]
    covars = (own.covar[rows, None] + other.covar[candidates])[..., shared, :][..., shared]
    # The search is for the whole bias, so it takes the tracks as they were reported.
    first, second = (
        (side.mean + model.slopes(side.mean) @ bias)[:, shared]
        for side, bias in zip((own, other), applied)
    )
    means = second[candidates]
    differences = first[rows, None] - means
    roots = transpose(np.linalg.cholesky(precisions(covars, means, shared[shared])))
    log_volumes = -np.log(diagonal(roots)).sum(-1)
    aligner = Aligner(apply(roots, differences), roots @ slopes * prior, log_volumes, candidates)
    if aligner.near.any(1).sum() < FEWEST:
        return _NOTHING
    start = np.divide(applied[0] - applied[1], prior, out=np.zeros(len(prior)), where=prior > 0)
    present, (best, *rest) = aligner.at(start), aligner.search(start)
    rivals = [each for each in rest if not each.is_like(best)]
    paired = (best.choice >= 0).nonzero()[0]
    mine, theirs = rows[paired], candidates[paired, best.choice[paired]]
    pairs = np.column_stack([sides[0][mine], sides[1][theirs]])
    lead = best.score - max(each.score for each in [present, *rivals])
    decisive = best.size >= FEWEST and min(lead, best.support) > _DECISIVE
    repeats = any(2 * each.size >= max(best.size, 4) for each in rivals)
    if not repeats or best.size < FEWEST or best.support < 0:
        return Finding(pairs) if decisive else _NOTHING

    # The pattern repeats, so sources that see different parts of it look just like biased ones.
    # A third source that sees the same targets as the second is taken to settle that.
    complete = best.size >= COMPLETE * min(len(rows), len(others))
    members = picture.members[picture.tracks.group[pairs[:, 1]]]
    third = (members >= 0) & ~np.isin(members, np.concatenate(sides))
    if decisive and complete and third.any(1).mean() > 0.5:
        return Finding(pairs)
    if 4 * present.size < 3 * best.size and _side_by_side(places[mine], others[theirs]):
        return _DOUBT
    fits = present.size >= FEWEST and present.misfit < chdtri(len(prior), _MISFIT)
    if decisive and (not fits or complete and suspected):
        return Finding(pairs)
    return _NOTHING if fits else _DOUBT


def _sample(places: Array, gaps: Array, reach: float) -> Array:
    """Some tracks from all over the shared area, with the middle ones first."""
    rows = np.argsort(gaps, kind="stable")[: max(_TRACKS, (gaps < reach).sum())]
    from_middle = np.linalg.norm(places[rows] - np.median(places[rows], 0), axis=1)
    rows = rows[np.argsort(from_middle, kind="stable")]
    return rows[np.linspace(0, len(rows) - 1, min(len(rows), _TRACKS)).astype(int)]


def _side_by_side(places: Array, others: Array) -> bool:
    """Whether two copies of a pattern lie next to each other, as two parts of a larger would."""
    shift = (places - others).mean(0)
    length = np.linalg.norm(shift) + 1e-300
    middles = (places + others) / 2
    # Evenly spaced points repeat after this distance.
    period = np.sqrt(12) * np.std(middles @ shift / length)
    spacing = np.median(cKDTree(middles).query(middles, [2])[0])
    return bool(0.7 * period < length < 2 * (period + spacing))
