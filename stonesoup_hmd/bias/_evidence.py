"""What the tracks have said of the biases so far, and the posterior that follows.

Each source has its parameters, and then the rate at which each of them drifts.
"""

from collections.abc import Hashable

import numpy as np
from scipy.special import chdtri

from ..functions.linalg import Array, diagonal
from ..functions.registration import sparse_average, without
from ..picture.memory import Memory, schema_of

#: The evidence is kept over each of these numbers of independent samples of every track. The
#: longest gives the estimate, and the others show when that has stopped being true.
MEMORIES = np.array([1.0, 6.0, 100.0])
#: The chance that a steady bias is taken to have jumped, at one look.
_FALSE_JUMP = 1e-4
#: A forgotten bias may have had any size: this many prior deviations. With just one, each
#: forgetting would count that prior against the other sources once more.
_ANYTHING = 100.0
#: The kinds of fault: in place, in time, and a drift of either; and their prior log odds.
PLACE, CLOCK, DRIFT = range(3)
_LOG_ODDS = np.log([1 / 9, 1 / 9, 1 / 50])


class Evidence(Memory):
    schema = schema_of(
        "names", "matrices", "vectors", "mean", "covar", "chances", "stds", "faults"
    )

    def __init__(self) -> None:
        self.names: list[Hashable] = []
        #: For each memory, the information matrix and vector.
        self.matrices = np.zeros((len(MEMORIES), 0, 0))
        self.vectors = np.zeros((len(MEMORIES), 0))
        #: The posterior, and each source's chance of each kind of fault, and last of any.
        self.mean, self.covar, self.chances = np.zeros(0), np.zeros((0, 0)), np.zeros((0, 4))
        #: The standard deviations to state.
        self.stds = np.zeros(0)
        self.faults: list[tuple[Hashable, int]] = []

    def arrange(self, names: list[Hashable], size: int) -> None:
        """Hold just these sources, in this order."""
        if names == self.names:
            return
        old = np.array(
            [self.names.index(n) if n in self.names else len(self.names) for n in names]
        )
        index = (2 * size * old[:, None] + np.arange(2 * size)).ravel().astype(int)
        more = 0, 2 * size
        self.matrices = np.pad(self.matrices, [(0, 0), more, more])[:, index][:, :, index]
        self.vectors = np.pad(self.vectors, [(0, 0), more])[:, index]
        self.mean, self.covar = np.pad(self.mean, more)[index], np.pad(self.covar, more)
        self.covar, self.stds = self.covar[index][:, index], np.pad(self.stds, more)[index]
        self.chances = np.pad(self.chances, [(0, 1), (0, 0)])[old.astype(int)]
        self.names = names

    def places(self, rates: bool = False) -> Array:
        """Where each source's parameters are, or their rates, shape (N, p)."""
        return np.arange(len(self.mean)).reshape(len(self.names), 2, -1)[:, int(rates)]

    def advance(self, seconds: float, samples: float) -> None:
        """Let the biases drift, and the evidence fade as that many new samples come."""
        values, rates = self.places().ravel(), self.places(rates=True).ravel()
        self.matrices[:, rates] -= seconds * self.matrices[:, values]
        self.matrices[:, :, rates] -= seconds * self.matrices[:, :, values]
        self.vectors[:, rates] -= seconds * self.vectors[:, values]
        fading = np.exp(-samples / MEMORIES)
        self.matrices *= fading[:, None, None]
        self.vectors *= fading[:, None]

    def add(self, matrix: Array, vector: Array) -> None:
        values = self.places().ravel()
        self.matrices[:, values[:, None], values] += matrix
        self.vectors[:, values] += vector

    def forget(self, source: int, prior: Array, keep: int | None = None) -> None:
        """Drop what is known of one source, except for what is in the memory ``keep``."""
        index = np.append(self.places()[source], self.places(rates=True)[source])
        recent = (0, 0) if keep is None else (self.matrices[keep], self.vectors[keep])
        for memory in range(0 if keep is None else keep + 1, len(MEMORIES)):
            older = self.matrices[memory] - recent[0], self.vectors[memory] - recent[1]
            matrix, vector = without(*older, index, _ANYTHING * prior[index])
            self.matrices[memory], self.vectors[memory] = matrix + recent[0], vector + recent[1]

    def recent_fit(self, prior: Array) -> Array:
        """Each source's parameters (N, p) of late, with no preference for sound sources."""
        values = self.places().ravel()
        deviations = prior[values]
        matrix = self.matrices[0][values][:, values] * deviations * deviations[:, None]
        fit = np.linalg.solve(matrix + np.eye(len(values)), self.vectors[0, values] * deviations)
        return (fit * deviations).reshape(len(self.names), -1)

    def solve(self, prior: Array, reference: int | None, excess: float) -> None:
        """Renew the posterior from the prior deviations, and the evidence over ``excess``."""
        self._average(prior, reference, excess)
        values = self.places()
        deviations = prior[values]
        pulls = (self.vectors[:-1] - self.matrices[:-1] @ self.mean)[:, values] * deviations
        own = self.matrices[:-1, values[..., None], values[:, None]] / excess
        own = own * deviations[..., None] * deviations[:, None] + np.eye(values.shape[1])
        pulls /= excess
        surprise = (pulls * np.linalg.solve(own, pulls[..., None])[..., 0]).sum(-1)
        if surprise.max() > chdtri(values.shape[1], _FALSE_JUMP):
            memory, source = np.unravel_index(surprise.argmax(), surprise.shape)
            self.forget(int(source), prior, int(memory))
            self._average(prior, reference, excess)

    def _average(self, prior: Array, reference: int | None, excess: float) -> None:
        values, rates = self.places(), self.places(rates=True)
        faults, blocks = [], []
        for source in range(len(self.names)):
            drifting = np.append(values[source], rates[source])
            for kind, index in enumerate([values[source, :-1], values[source, -1:], drifting]):
                if source != reference and prior[index].any():
                    faults.append((source, kind))
                    blocks.append(index[prior[index] > 0])
        named = [(self.names[source], kind) for source, kind in faults]
        kinds = [kind for _, kind in faults]
        matrix = self.matrices[-1] * prior * prior[:, None] / excess
        found = sparse_average(
            matrix,
            self.vectors[-1] * prior / excess,
            blocks,
            _LOG_ODDS[kinds].tolist(),
            kinds,
            frozenset(block for block, fault in enumerate(named) if fault in self.faults),
        )
        self.mean, self.covar = found.mean * prior, found.covar * prior * prior[:, None]
        # A source that seems sound may still have any bias too small for the data to show.
        self.stds = np.sqrt(diagonal(self.covar).clip(0))
        for index in (index for index, kind in zip(blocks, kinds) if kind != DRIFT):
            alone = diagonal(np.linalg.inv(matrix[index][:, index] + np.eye(len(index))))
            self.stds[index] = np.maximum(self.stds[index], np.sqrt(alone) * prior[index])
        self.faults = [named[block] for block in found.sets[0].nonzero()[0]]
        has = np.zeros((len(self.names), len(_LOG_ODDS) + 1, len(found.weights)), bool)
        for fault, sets in zip(faults, found.sets.T):
            has[fault] = sets
        has[:, -1] = has.any(1)
        self.chances = has @ found.weights
