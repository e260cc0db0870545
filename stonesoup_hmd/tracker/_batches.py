"""Working on many tracks' estimates at once, so that one that fails spoils no other."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import TypeVar

import numpy as np

from ..functions.densities import Mixture, stack
from ._records import Estimate

Item = TypeVar("Item")
Result = TypeVar("Result")


def in_batches(
    work: Callable[[list[Item]], Iterable[Result]],
    items: Sequence[Item],
    keys: Iterable[Hashable],
) -> list[Result | Exception]:
    """Run ``work`` once on the items of each key. An item that it fails on gets the error."""
    batches = defaultdict(list)
    for index, key in enumerate(keys):
        batches[key].append(index)
    results: list = [None] * len(items)
    waiting = list(batches.values())
    while waiting:
        batch = waiting.pop()
        try:
            for index, result in zip(batch, work([items[index] for index in batch])):
                results[index] = result
        except (ValueError, ArithmeticError) as error:
            if len(batch) == 1:
                results[batch[0]] = error
            else:
                waiting += [batch[: len(batch) // 2], batch[len(batch) // 2 :]]
    return results


def shape_of(estimate: Estimate) -> Hashable:
    """Estimates of one shape can be stacked."""
    log_weights, _, _, labels = estimate.mixture
    return len(log_weights), estimate.layout, labels is None or labels.shape


def stacked(estimates: Sequence[Estimate]) -> Mixture:
    """One batch from estimates of one shape. A lone estimate stays unbatched, which is faster."""
    if len(estimates) == 1:
        return estimates[0].mixture
    return stack([estimate.mixture for estimate in estimates])


def unstacked(batch: Mixture) -> list[Mixture]:
    if batch.log_weights.ndim == 1:
        return [batch]
    return list(map(Mixture, *(np.ascontiguousarray(a) for a in batch if a is not None)))
