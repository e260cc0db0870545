"""Learning how much larger a χ² statistic runs than its sources' covariances say."""

from collections.abc import Collection, Hashable

import numpy as np

from ..functions.association import chi2_quantiles
from ..functions.linalg import Array
from ..picture.memory import Memory, schema_of

#: The newest samples that are kept for each key.
_WINDOW = 200
#: Samples of the stated size that each key starts with, so that a few odd ones move nothing.
_PRIOR = 8


class Scales(Memory):
    """For each tuple of source names, the median of a statistic over its median in theory."""

    schema = schema_of("samples", "values")

    def __init__(self) -> None:
        self.samples: dict[tuple, Array] = {}
        self.values: dict[tuple, float] = {}

    def get(self, key: tuple) -> float:
        return self.values.get(key, 1.0)

    def learn(self, key: tuple, statistics: Array, dof: Array) -> float:
        """Add samples with their degrees of freedom, and give the scale, which is at least 1."""
        every = slice(None, None, 1 + len(dof) // _WINDOW)
        ratios = statistics[every] / chi2_quantiles(0.5, int(dof.max(initial=1)))[dof[every]]
        window = np.append(self.samples.get(key, np.ones(_PRIOR)), ratios)[-_WINDOW:]
        middle = len(window) // 2
        self.samples[key] = window
        self.values[key] = max(float(np.partition(window, middle)[middle]), 1.0)
        return self.values[key]

    def keep(self, names: Collection[Hashable]) -> None:
        """Forget every source but these."""
        for key in [key for key in self.values if not all(name in names for name in key)]:
            del self.samples[key], self.values[key]
