"""Fusing many groups of estimates at once."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..functions.densities import Mixture
from ..functions.linalg import Array
from ..functions.partial import embedded, fuse_overlap, marginal
from ..functions.product import CHAIN_COMPONENTS
from ..functions.reduction import merge_down
from ..functions.tracklet import add_tracklet, adds_information
from ..fuser import Fuser
from ..types.convert import aligned
from ..types.reading import common_angles
from ._batches import in_batches, shape_of, stacked, unstacked
from ._records import Estimate

Known = tuple[int, ...]
Group = Sequence[Estimate]


def _on_groups(
    work: Callable[[Sequence[Mixture], list[Known]], Mixture],
    groups: Sequence[Group],
) -> list[Estimate | Exception]:
    def batch_work(batch: list[Group]) -> list[Estimate]:
        knowns = [estimate.known for estimate in batch[0]]
        angles = common_angles([estimate.angles for estimate in batch[0]], "source")
        # Filling has no say in which way an angle points.
        say = np.array([1.0 if angles.keys() <= set(known) else 1e-6 for known in knowns])
        fused = work(aligned([stacked(column) for column in zip(*batch)], angles, say), knowns)
        known = tuple(sorted(set().union(*knowns)))
        return [Estimate(mixture, known, batch[0][0].time, angles) for mixture in unstacked(fused)]

    return in_batches(batch_work, groups, [tuple(map(shape_of, group)) for group in groups])


def fuse_groups(fuser: Fuser, groups: Sequence[Group]) -> list[Estimate | Exception]:
    """Fuse each group's estimates, which are all at one time, trusting them equally."""
    return _on_groups(partial(_fuse, fuser), groups)


def _fuse(fuser: Fuser, inputs: Sequence[Mixture], knowns: list[Known]) -> Mixture:
    """Fuse the inputs that know the same coordinates, then those results, widest first."""
    if all(len(known) == inputs[0].means.shape[-1] for known in knowns):
        return fuser.fuse_arrays(inputs)
    fused, count = inputs[0], 0
    covered: set[int] = set()
    for known in sorted(set(knowns), key=lambda known: (-len(known), known)):
        alike = [mixture for mixture, own in zip(inputs, knowns) if own == known]
        part = fuser.fuse_arrays([marginal(mixture, known) for mixture in alike])
        part = embedded(part, known, *alike[0].gaussian)
        if count:
            shares = np.array([count, len(alike)]) / (count + len(alike))
            weights = None if fuser.chooses_weights else shares
            pair = merge_down(fused, CHAIN_COMPONENTS), part
            part = fuse_overlap(partial(_pair, fuser, weights), pair, (sorted(covered), known))
        fused, covered, count = part, covered | set(known), count + len(alike)
    return fused


def _pair(fuser: Fuser, weights: Array | None, first: Mixture, second: Mixture) -> Mixture:
    return fuser.fuse_arrays([first, second], weights)


def add_tracklets(groups: Sequence[Group]) -> list[Estimate | Exception | None]:
    """For each (central, report, previous report): the central estimate with the news added.

    None where the news is not positive semi-definite.
    """

    def valid(batch: list[Group]) -> list[bool]:
        _, report, previous = (marginal(stacked(c), batch[0][1].known) for c in zip(*batch))
        return np.atleast_1d(adds_information(report.gaussian, previous.gaussian)).tolist()

    sound = in_batches(valid, groups, [tuple(map(shape_of, group)) for group in groups])
    added = iter(_on_groups(_add, [g for g, ok in zip(groups, sound) if ok is True]))
    return [next(added) if ok is True else None for ok in sound]


def _add(inputs: Sequence[Mixture], knowns: list[Known]) -> Mixture:
    central, report, previous = inputs
    before = marginal(previous, [i for i in knowns[0] if i in knowns[1]]).gaussian

    def rule(first: Mixture, second: Mixture) -> Mixture:
        return Mixture.from_gaussian(*add_tracklet(first.gaussian, second.gaussian, before))

    return fuse_overlap(rule, (central, report), (knowns[0], knowns[1]))
