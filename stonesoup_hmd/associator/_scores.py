"""From pairs' histories to log odds, and from those to how sure an assignment is."""

import numpy as np

from ..functions.linalg import Array
from ..picture import Picture
from ._gating import quantiles
from ._pairs import Pairs, find

#: The chance that a neighbour's track is all that the other source has in that place.
_UNSEEN = 0.02
#: Neighbours are counted through a kernel with this many times the variance of a difference.
_KERNEL = 9.0
#: The chance that two tracks of one target keep a steady offset, as when sensors see other parts.
_STEADY = 0.02
#: What a pair is worth while one of its tracks is failing the gate: more than nothing, and less
#: than any real rival.
_SUSPECT = 1.0


def log_odds(picture: Picture, pairs: Pairs, index: Array, probability: float) -> Array:
    """For pairs of the reporting source: one target, against two that are unrelated."""
    first, second = (side[index] for side in pairs.tracks())
    source = picture.tracks.source
    own = np.where(source[first] == picture.arrival.source, first, second)
    other = first + second - own
    dof, weight, volume = pairs["dof"][index], pairs["weight"][index], pairs["volume"][index]
    distance, spread = pairs["distance"][index], pairs["spread"][index]
    single = distance / weight / pairs.scales(pairs.single, picture, other)
    # A track's rivals are its other pairs with the same source.
    sides = np.unique(own * len(picture.channels) + source[other], return_inverse=True)[1], other
    nearness = np.exp(-single / (2 * _KERNEL))
    crowd = sum(np.bincount(side, nearness)[side] - nearness for side in sides) / 2
    # With no neighbour, the odds are even at the edge of the gate.
    floor = np.exp(-quantiles(probability, picture.motion.ndim)[dof] / 2)
    unrelated = np.log(_UNSEEN * _KERNEL ** (-dof / 2) * crowd + floor)
    # Volumes have units, so each is measured from the sharpest pair that either track has.
    reference = sum(_least(side * (dof.max() + 1) + dof, volume) for side in sides) / 2
    scale = pairs.scales(pairs.mean, picture, other)
    passing = -(distance / scale + dof * np.log(np.minimum(scale, weight.clip(1)))) / 2
    steady = np.log(_STEADY) - (single + dof * np.log(weight)) / 2
    odds = np.logaddexp(passing, steady) - spread + reference - unrelated
    return np.where(pairs["suspect"][index] < 0, odds, np.minimum(odds, _SUSPECT))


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
