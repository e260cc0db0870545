"""From pairs' histories to log odds, and from those to how sure an assignment is."""

import numpy as np

from ..functions.association import chi2_quantiles
from ..functions.linalg import Array
from ..picture import Picture
from ._pairs import Pairs, find

#: The odds that two neighbouring tracks of different sources each lack a partner are learnt from
#: the present picture, within these limits.
_UNSEEN = 0.05, 1.0
#: Fewer tracks than this are no crowd, and say little of those odds, which are then scaled down.
_ENOUGH = 8
#: Neighbours are counted through a kernel twice as wide as the spread of a difference. A vague
#: track has many, but can be confused only with the nearest, so the count is capped.
_KERNEL, _CROWDED = 4.0, 0.5
#: The variance of the difference between two neighbours' rates, over that for one target's.
_ALIKE = 4 / 3
#: The chance that two tracks of one target keep a steady offset, as when sensors see other parts
#: of it. Between sources whose pairs mostly do, a pair with no rival is given the whole gate.
_STEADY = 1e-3
#: The chance that a target has not manoeuvred since its stale track's detection, as when moored.
_UNMOVED = 0.1
#: What a pair is worth while one of its tracks is failing the gate: more than nothing, and less
#: than any real rival.
_SUSPECT = 1.0


def log_odds(picture: Picture, pairs: Pairs, index: Array, probability: float) -> Array:
    """For pairs of the reporting source: one target, against two that are unrelated."""
    first, second = (side[index] for side in pairs.tracks())
    source = picture.tracks.source
    own = np.where(source[first] == picture.arrival.source, first, second)
    other = first + second - own
    dof, weight, volume = pairs["dof"][index], 1 + pairs["weight"][index], pairs["volume"][index]
    distance, spread = pairs["distance"][index], pairs["spread"][index]
    widening = pairs.scales(pairs.single, picture, other)
    single = distance / weight / widening
    # A track's rivals are its other pairs with the same source.
    sides = np.unique(own * len(picture.channels) + source[other], return_inverse=True)[1], other
    nearness = np.exp(-single / (2 * _KERNEL))
    crowd = sum(np.bincount(side, nearness)[side] - nearness for side in sides) / 2
    # With no neighbour, the odds are even at the edge of the gate.
    floor = np.exp(-chi2_quantiles(probability, picture.motion.ndim)[dof] / 2)
    together = picture.tracks.group[own] == picture.tracks.group[other]
    lacking, counts = np.stack([_unpaired(side, source[other], together) for side in sides], 1)
    unseen = lacking.prod(0).clip(*_UNSEEN) * np.minimum(counts / _ENOUGH, 1).prod(0) ** 2
    unrelated = unseen * _KERNEL ** (-pairs["axes"][index] / 2) * np.minimum(crowd, _CROWDED)
    # Volumes have units, so each is measured from the sharpest pair that either track has.
    reference = sum(_least(side * (dof.max() + 1) + dof, volume) for side in sides) / 2
    learnt = pairs.scales(pairs.mean, picture, other)
    scale = np.minimum(learnt, weight * widening)
    passing = -(distance / scale + dof * np.log(np.minimum(scale, weight))) / 2
    steady = -(single + dof * np.log(weight)) / 2
    # Targets in a crowd move alike, so tracks that agree in their rates prove little there.
    unrelated *= _ALIKE ** ((pairs["axes"][index] - dof) / 2)
    unrelated *= np.exp(-pairs["drift"][index] / scale / (2 * _ALIKE))
    passing -= np.log(unrelated + floor)
    steady -= np.log(unrelated / _STEADY + floor / np.clip(learnt - 1, _STEADY, 1))
    unmoved = np.log(_UNMOVED / (unrelated + floor)) - pairs["unmoved"][index] / 2 - volume
    odds = np.logaddexp(np.logaddexp(passing, steady) - spread, unmoved) + reference
    return np.where(pairs["suspect"][index] < 0, odds, np.minimum(odds, _SUSPECT))


def _unpaired(tracks: Array, sources: Array, together: Array) -> tuple[Array, Array]:
    """By pair: the odds that a track which gates with its source is not paired, and the count."""
    candidates = np.bincount(sources, 1 / np.bincount(tracks)[tracks])
    paired = np.bincount(sources, together)
    return ((candidates - paired + 0.5) / (paired + 0.5))[sources], candidates[sources]


def _least(keys: Array, values: Array) -> Array:
    """For each entry, the least value among those with its key."""
    least = np.full(keys.max() + 1, np.inf)
    np.minimum.at(least, keys, values)
    return least[keys]


def certainties(tracks: Array, groups: Array, odds: Array, chosen: Array) -> Array:
    """The probability of each chosen link, against every change of one or two links.

    The links are in order of track and then of group. Under a rival link, the track and the group
    that it displaces may pair with each other, or stay alone.
    """
    size = max(tracks.max(), groups.max()) + 1
    of_track, of_group = np.full((2, size), -1)
    of_track[tracks[chosen]] = of_group[groups[chosen]] = chosen
    rivals = np.ones(len(odds), bool)
    rivals[chosen] = False
    mine, theirs = of_track[tracks[rivals]], of_group[groups[rivals]]
    held = np.append(odds, 0)
    places, linked = find(tracks << 32 | groups, tracks[theirs] << 32 | groups[mine])
    swap = np.where(linked & (mine >= 0) & (theirs >= 0), odds[places], -np.inf)
    change = odds[rivals] - held[mine] - held[theirs]
    # A swap is found from both of its links.
    weight = np.exp(np.minimum(change + np.logaddexp(0, swap - np.log(2)), 50))
    against = sum(np.bincount(side + 1, weight, len(odds) + 1)[1:] for side in (mine, theirs))
    return 1 / (1 + np.exp(-odds[chosen]) + against[chosen])  # type: ignore[index]
