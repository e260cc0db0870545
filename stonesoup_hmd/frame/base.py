"""How a source's state relates to the centre's."""

import datetime
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from stonesoup.base import Base, Property
from stonesoup.types.array import StateVector

from ..functions.checks import as_floats
from ..functions.densities import Mixture, select, stack
from ..functions.errors import FusionError
from ..functions.linalg import Array, diagonal
from ..functions.partial import transformed
from ..migration import FillsNewProperties
from ..types.angles import Angles, make_vector, near, read_vector
from ..types.convert import Density
from ..types.mapping import checked_mapping


class Carried(NamedTuple):
    """K of a source's tracks in the central frame."""

    #: With one batch axis, and a coordinate for each entry of ``known``.
    mixture: Mixture
    #: By place in ``known``.
    angles: Angles
    #: The central coordinates that the source gives.
    known: tuple[int, ...]


class SourceFrame(FillsNewProperties, Base):
    """The coordinates and the frame in which a source reports.

    By default ``central[mapping] = matrix @ local + offset``. For a frame that is not linear, or
    that moves, override both :meth:`to_centre` and :meth:`to_source`; covariances then follow by
    numerical Jacobians.
    """

    mapping: Sequence[int] = Property(
        default=None,
        doc="The central coordinate that each of the source's gives. By default, all in order.",
    )
    matrix: np.ndarray = Property(
        default=None, doc="A square, invertible matrix: a rotation, say, or a change of units."
    )
    offset: Sequence[float] = Property(
        default=None, doc="The source's origin, in the central coordinates of :attr:`mapping`."
    )

    def to_centre(self, vector: StateVector, timestamp: datetime.datetime) -> StateVector:
        """Take one of the source's state vectors to the coordinates in :attr:`mapping`."""
        values, angles = read_vector(vector)
        matrix, offset = self._affine(len(values))
        return make_vector(matrix @ values + offset, _carried(angles, matrix))

    def to_source(self, vector: StateVector, timestamp: datetime.datetime) -> StateVector:
        """The inverse of :meth:`to_centre`, for feedback."""
        if type(self).to_centre is not SourceFrame.to_centre:
            raise FusionError(f"{type(self).__name__} must define to_source to give feedback")
        values, angles = read_vector(vector)
        matrix, offset = self._affine(len(values))
        return make_vector(np.linalg.solve(matrix, values - offset), _carried(angles, matrix.T))

    def _affine(self, ndim: int) -> tuple[Array, Array]:
        matrix = np.eye(ndim) if self.matrix is None else as_floats(self.matrix, "matrix")
        offset = (
            np.zeros(ndim) if self.offset is None else as_floats(self.offset, "offset").ravel()
        )
        return matrix, offset

    def check(self, ndim: int, name: str) -> None:
        """Check the frame of the source ``name`` against a central state of ``ndim`` dimensions.

        :meta private:
        """
        mapping = checked_mapping(self.mapping, ndim, f"the mapping of {name}")
        n = len(mapping)
        matrix, offset = self._affine(n)
        if matrix.shape != (n, n) or not np.isfinite(matrix).all() or not np.linalg.det(matrix):
            raise FusionError(f"the matrix of {name} must be {n} by {n}, finite and invertible")
        if offset.shape != (n,) or not np.isfinite(offset).all():
            raise FusionError(f"the offset of {name} must be {n} finite numbers")

    def into_centre(
        self, local: Mixture, angles: Angles, times: Sequence[datetime.datetime], ndim: int
    ) -> Carried:
        """Take K valid tracks, each at its own time, to a centre of ``ndim`` dimensions.

        The centre puts the track's name before the text of any error.

        :meta private:
        """
        known = checked_mapping(self.mapping, ndim, "the mapping")
        if local.means.shape[-1] != len(known):
            raise FusionError(
                f"has {local.means.shape[-1]} dimensions, not {len(known)}; if the source "
                "reports other coordinates than the centre's, give its mapping in frames"
            )
        return Carried(*self._carry_each(local, angles, times, to_centre=True), known)

    def out_of_centre(
        self, fused: Carried, times: Sequence[datetime.datetime], local: Mixture, angles: Angles
    ) -> Mixture:
        """Take K fused estimates to the source's frame, keeping their components, for feedback.

        ``local`` and ``angles`` are the source's own tracks, as it reported them.

        :meta private:
        """
        return self._carry_each(fused.mixture, fused.angles, times, to_centre=False)[0]

    def _carry_each(
        self, mixture: Mixture, angles: Angles, times: Sequence[datetime.datetime], to_centre: bool
    ) -> tuple[Mixture, Angles]:
        if self.keeps_axes and self.offset is None:
            return mixture, angles
        moved = [
            self._carry(Density(select(mixture, i), angles, time), to_centre)
            for i, time in enumerate(times)
        ]
        return stack([density.mixture for density in moved]), moved[0].angles

    @property
    def keeps_axes(self) -> bool:
        """Whether each of the source's coordinates gives one of the centre's, mixing none.

        :meta private:
        """
        return self.matrix is None and type(self).to_centre is SourceFrame.to_centre

    def _carry(self, density: Density, to_centre: bool) -> Density:
        """Take a density from one frame to the other."""
        mixture, angles, timestamp = density
        overridden = type(self).to_centre is not SourceFrame.to_centre
        function = self.to_centre if to_centre else self.to_source

        def move(values: Array) -> tuple[Array, Angles]:
            return read_vector(function(make_vector(values, angles), timestamp))  # type: ignore

        moved, found = zip(*map(move, mixture.means))
        if moved[0].shape != mixture.means[0].shape or not np.isfinite(moved).all():
            raise FusionError(
                f"{type(self).__name__} must give {len(mixture.means[0])} finite values"
            )
        if overridden:
            jacobians = _jacobians(move, mixture)
        else:
            matrix = self._affine(len(moved[0]))[0]
            jacobians = matrix if to_centre else np.linalg.solve(matrix, np.eye(len(matrix)))
        means = near(np.array(moved), moved[0], found[0])
        return Density(transformed(mixture, means, jacobians), found[0], timestamp)


def _carried(angles: Angles, matrix: Array) -> Angles:
    """An angle stays one where the matrix only moves it, or turns its sign."""
    return {
        int(np.abs(matrix[:, index]).argmax()): angle_type
        for index, angle_type in angles.items()
        if np.abs(matrix[:, index]).max() == np.abs(matrix[:, index]).sum() == 1
    }


def _jacobians(move: Callable[[Array], tuple[Array, Angles]], mixture: Mixture) -> Array:
    """Central differences at each component, over a small part of each standard deviation."""
    jacobians = np.zeros(mixture.covars.shape)
    for jacobian, mean, variances in zip(jacobians, mixture.means, diagonal(mixture.covars)):
        for index in np.flatnonzero(variances > 0):
            step = np.zeros(len(mean))
            step[index] = 1e-3 * np.sqrt(variances[index])
            (ahead, angles), (behind, _) = move(mean + step), move(mean - step)
            jacobian[:, index] = (ahead - near(behind, ahead, angles)) / (2 * step[index])
    return jacobians
