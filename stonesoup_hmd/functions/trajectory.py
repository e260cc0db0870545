r"""Whole trajectories from their plots, many at once and in linear time.

A target's position and velocity :math:`x` have white acceleration of density :math:`q`. A source
reports :math:`z = x + (s u, 0) + e`, where :math:`e` is white and :math:`u` is that source's slow
error, a Gauss-Markov process of unit variance. The unknowns are :math:`x` and each :math:`u` at
*knots*, the grid times on either side of each plot. Their information matrix is block tridiagonal,
so a banded Cholesky factor gives the means of a Rauch-Tung-Striebel smoother. With the diagonal
blocks :math:`D`, and their Schur complements :math:`F` and :math:`B` from eliminating forwards and
backwards, a knot's covariance is :math:`(F + B - D)^{-1}`.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded

from .filtering import GATE
from .linalg import Array, apply, diagonal, symmetric, transpose

#: The plots that are solved at once, which bounds the memory.
_BATCH = 10_000
#: The factor on the variance of an outlier.
_IGNORED = 1e6
#: A local process noise is drawn to the usual one as if by this many degrees of freedom.
_PRIOR_FREEDOM = 0.5
#: A track's own noise is measured as if with this many more plots that are as stated.
_PRIOR_PLOTS = 20


class Plots(NamedTuple):
    """N plots on d axes, in order of track and then of time."""

    tracks: Array
    sources: Array
    times: Array
    #: Shape (N, 2d): positions and then velocities, which are NaN if not measured.
    values: Array
    #: Shapes (N, 2, d, d) and (N,): the white noise of those two, and :math:`s^2`.
    covars: Array
    slow: Array
    #: Shapes (N,) and (N, 2): :math:`q` near each plot, and whether each value is an outlier.
    noises: Array
    wild: Array


class Model(NamedTuple):
    #: The usual :math:`q` in m²/s³, and the deviation of an unknown velocity in m/s.
    noise: float
    speed: float
    #: In seconds: the grid's step, a slow error's memory, and the time over which :math:`q` is
    #: measured, or 0 to keep it.
    step: float
    memory: float
    window: float


def take(record: Any, rows: Any) -> Any:
    """The same record of arrays, with only these rows."""
    return type(record)(*(own[rows] for own in record))


def joined(records: Any) -> Any:
    """One record of arrays from several."""
    return type(records[0])(*map(np.concatenate, zip(*records)))


def motion(steps: Array) -> tuple[Array, Array]:
    """One axis's transition, and its noise for a unit :math:`q`, over times of either sign."""
    one = np.ones_like(steps)
    drive = np.abs(steps) * np.array([[steps**2 / 3, steps / 2], [steps / 2, one]])
    return np.array([[one, steps], [0 * one, one]]).transpose(2, 0, 1), drive.transpose(2, 0, 1)


def on_axes(matrices: Array, axes: int) -> Array:
    """The Kronecker product of each matrix with the identity."""
    found = np.zeros((len(matrices), axes * matrices.shape[1], axes * matrices.shape[2]))
    for axis in range(axes):
        found[:, axis::axes, axis::axes] = matrices
    return found


def _stiffness(steps: Array) -> Array:
    """The inverse of the noise of :func:`motion`. It is zero for an infinite step."""
    return np.array([[12 / steps**3, -6 / steps**2], [-6 / steps**2, 4 / steps]]).T


def _bridge(past: Array, steps: Array) -> tuple[Array, Array, Array]:
    """The weights of two knots in a state that is ``past`` the first, and the noise left over."""
    (move, drive), rest = motion(past), motion(np.where(np.isinf(steps), 0, steps - past))[0]
    later = drive @ transpose(rest) @ _stiffness(steps)
    kept = np.eye(2) - later @ rest
    return kept @ move, later, kept @ drive


class Paths(NamedTuple):
    """Smoothed tracks at K knots. A state has its positions and then its velocities."""

    #: Each knot's track + 1j · time, which sort as pairs do.
    keys: Array
    means: Array
    covars: Array
    #: Up to the track's next knot: the cross-covariance, the time or infinity, and :math:`q`.
    crosses: Array
    steps: Array
    noises: Array

    def at(self, tracks: Array, times: Array) -> tuple[Array, Array]:
        """Means and covariances at any times. A track with no plots gives NaN."""
        means = np.empty((len(times), size := self.means.shape[1]))
        covars, last = np.empty((len(times), size, size)), len(self.keys) - 1
        knots = np.searchsorted(self.keys, tracks + 1j * times, "right") - 1
        knots = np.maximum(knots, np.searchsorted(self.keys, tracks - 1e18j)).clip(0, last)
        for rows in (slice(start, start + _BATCH) for start in range(0, len(times), _BATCH)):
            one, two = take(self, knots[rows]), take(self, np.minimum(knots[rows] + 1, last))
            past = times[rows] - one.keys.imag
            parts = _bridge(past, np.where(past < 0, np.inf, one.steps))
            early, late, drive = (on_axes(own, size // 2) for own in parts)
            means[rows] = apply(early, one.means) + apply(late, two.means)
            covars[rows] = symmetric(
                early @ (one.covars @ transpose(early) + 2 * one.crosses @ transpose(late))
                + late @ two.covars @ transpose(late)
                + one.noises[:, None, None] * drive
            )
        means[self.keys.real[knots] != tracks] = np.nan
        return means, covars


def _factor(blocks: Array, below: Array) -> tuple[Array, Array]:
    """A block tridiagonal matrix's banded Cholesky factor, and its forward Schur complements."""
    size = blocks.shape[1]
    column, depth = np.ogrid[:size, : 2 * size]
    band = np.hstack([blocks, below, 0 * below])[:, column + depth, column].reshape(-1, 2 * size)
    factor = cholesky_banded(band.T, lower=True, check_finite=False)
    depth = column - column.T
    roots = factor.T.reshape(-1, size, 2 * size)[:, column.T, depth] * (depth >= 0)
    return factor, roots @ transpose(roots).copy()


def _posterior(normal: Array, pull: Array) -> tuple[Array, Array]:
    """The mean and covariance of each knot with its next, from the information on such pairs."""
    size = normal.shape[1] // 2
    blocks = normal[:, :size, :size] + np.roll(normal[:, size:, size:], 1, 0)
    below, pull = normal[:, size:, :size], pull[:, :size] + np.roll(pull[:, size:], 1, 0)
    factor, forward = _factor(blocks, below)
    backward = _factor(blocks[::-1], transpose(np.roll(below, 1, 0))[::-1])[1][::-1]
    means = cho_solve_banded((factor, True), pull.ravel(), check_finite=False).reshape(-1, size)
    covars = np.linalg.inv(forward + backward - blocks)
    later = np.roll(covars, -1, 0)
    crosses = -np.linalg.solve(forward, transpose(below) @ later)
    joint = np.block([[covars, crosses], [transpose(crosses), later]])
    return np.hstack([means, np.roll(means, -1, 0)]), joint


def _solve(plots: Plots, model: Model, revise: bool) -> tuple[Paths, Plots]:
    """One least-squares solve, and perhaps the plots with what it shows of their noise."""
    count, axes, stamps = len(plots.times), plots.covars.shape[-1], plots.tracks + 1j * plots.times
    cells = plots.tracks + 1j * np.floor(plots.times / model.step)
    firsts = np.flatnonzero(np.append(True, cells[1:] != cells[:-1]))
    keys = np.unique([cells[firsts], cells[firsts] + 1j])
    knots, keys = np.searchsorted(keys, cells), keys.real + 1j * model.step * keys.imag
    steps = np.where(np.diff(keys.real, append=-1) == 0, np.diff(keys.imag, append=0), np.inf)
    noises = plots.noises[np.searchsorted(knots, np.arange(len(keys)), "right") - 1]
    noises = np.where(steps > model.window, np.maximum(noises, model.noise), noises)

    # Each source of a track that has a slow error takes the next free place in its state.
    owners, owner = np.unique(plots.tracks + 1j * plots.sources, return_inverse=True)
    # An s that varied from plot to plot would give u away, so each owner has its mean.
    usual = np.bincount(owner, plots.slow) / np.bincount(owner)
    has_slow = usual > 0
    places = has_slow.cumsum() - has_slow
    places = (2 + places - places[np.searchsorted(owners.real, owners.real)]) * has_slow
    size = max(int(places.max()) + 1, 2)
    change, slow = np.tile(np.eye(size, 2 * size, size), (len(keys), 1, 1)), np.arange(2, size)
    change[:, :2, :2] = -motion(np.where(np.isinf(steps), 0, steps))[0]
    change[:, slow, slow] = -np.exp(-steps / model.memory)[:, None]
    stiffness = np.zeros((len(keys), size, size))
    stiffness[:, :2, :2] = _stiffness(steps) / noises[:, None, None]
    stiffness[:, slow, slow] = -1 / np.expm1(-2 * steps / model.memory)[:, None]
    # After a track's last knot, the same terms are the prior of the next track's first.
    prior = transpose(change) @ stiffness @ change
    prior[np.isinf(steps), size + 1, size + 1] = model.speed**-2

    design = np.zeros((count, 2, 2 * size))
    design[..., :2], design[..., size : size + 2], drive = _bridge(
        plots.times - keys.imag[knots], steps[knots]
    )
    design[np.arange(count), 0, places[owner]] += np.sqrt(usual[owner])
    design, known = on_axes(design, axes), ~np.isnan(plots.values[:, ::axes])
    white = plots.covars + (diagonal(drive).T * noises[knots]).T[..., None, None] * np.eye(axes)
    white[:, 0] += np.maximum(plots.slow - usual[owner], 0)[:, None, None] * np.eye(axes)
    trust, precisions = known / np.where(plots.wild, _IGNORED, 1), np.linalg.inv(white)
    halves = design.reshape(count, 2, axes, -1)
    weighted = (trust[..., None, None] * precisions @ halves).reshape(design.shape)
    # Each track is solved about its first position, which keeps rounding small.
    origins = plots.values[np.searchsorted(plots.tracks, keys.real), :axes]
    origins = np.hstack([origins, np.zeros_like(origins)])
    values = np.nan_to_num(plots.values - origins[knots])
    normal, pull = on_axes(prior, axes), np.zeros((len(keys), 2 * size * axes))
    normal[knots[firsts]] += np.add.reduceat(transpose(design).copy() @ weighted, firsts)
    pull[knots[firsts]] = np.add.reduceat(np.einsum("nij,ni->nj", weighted, values), firsts)
    means, joint = _posterior(normal, pull)
    own, later = slice(2 * axes), slice(size * axes, (size + 2) * axes)
    blocks = joint[:, own, own].copy(), joint[:, own, later].copy()
    paths = Paths(keys, means[:, own] + origins, *blocks, steps, noises)
    if not revise:
        return paths, plots

    misses = (values - apply(design, means[knots])).reshape(count, 2, axes)
    leverage = (design @ joint[knots] * weighted).reshape(count, 2, -1).sum(-1) / axes
    free = np.maximum(1 - leverage, 1e-6)
    squares = (misses * apply(precisions, misses)).sum(-1) * known
    squares /= free * (free + leverage * np.where(plots.wild, _IGNORED, 1))
    # An outlier also spoils its neighbours' χ², so only the worst of them goes at first.
    worst = squares >= np.maximum(np.roll(squares, 1, 0), np.roll(squares, -1, 0))
    wild = (squares > GATE) & (worst | plots.wild)
    sums = np.bincount(owner, np.minimum(squares[:, 0], GATE) / axes * ~wild[:, 0])
    scales = (sums + _PRIOR_PLOTS) / (np.bincount(owner) + _PRIOR_PLOTS)
    covars = plots.covars * np.maximum(scales, 1)[owner, None, None, None]

    change, stiffness = on_axes(change[:, :2], axes), on_axes(stiffness[:, :2, :2], axes)
    kicks, pushed = apply(change, means), stiffness @ change
    freedom = 2 * axes - (change @ joint * pushed).sum((1, 2))
    freedom = freedom.clip(0, 2 * axes) * np.isfinite(steps)
    energy = noises * (kicks * apply(stiffness, kicks)).sum(1)
    low, high = (np.searchsorted(keys, stamps + 0.5j * model.window * side) for side in (-1, 1))
    totals = np.pad(np.cumsum([energy, freedom], 1), [(0, 0), (1, 0)])
    energy, freedom = totals[:, high] - totals[:, np.minimum(low, knots)]
    noises = (energy + _PRIOR_FREEDOM * model.noise) / (freedom + _PRIOR_FREEDOM)
    return paths, plots._replace(covars=covars, noises=noises, wild=wild)


def smooth(plots: Plots, model: Model, rounds: int = 1) -> tuple[Paths, Plots]:
    r"""Smooth every track, and give the plots with the noise and outliers that were found.

    Between rounds, a plot is an outlier if its leave-one-out χ² fails the gate. From the second
    round, when gross outliers have gone, a track's white noise is raised to fit those χ², and
    :math:`q` becomes :math:`q \sum \hat w^T Q^{-1} \hat w / \sum \gamma` over a window. Here
    :math:`\hat w` is a step's smoothed process noise, and :math:`\gamma` its degrees of freedom.
    """
    found, edges = [], np.unique(np.searchsorted(plots.tracks, plots.tracks[::_BATCH]))
    for rows in map(slice, edges, [*edges[1:], None]):
        own = take(plots, rows)
        for done in range(rounds):
            paths, revised = _solve(own, model, done < rounds - 1)
            own = revised if model.window else revised._replace(noises=own.noises)
            own = own if done else take(plots, rows)._replace(wild=revised.wild)
        found.append((paths, own))
    return joined([paths for paths, _ in found]), joined([own for _, own in found])
