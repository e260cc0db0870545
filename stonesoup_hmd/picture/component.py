"""The base class of a fusion centre's replaceable parts."""

from typing import Any

from stonesoup.base import Base

from ..functions.linalg import Array
from ..migration import FillsNewProperties, current, versioned
from .table import restore, stored
from .view import Picture


class CentreComponent(FillsNewProperties, Base):
    """A part of a :class:`~stonesoup_hmd.FusionCentre`: it sees a picture, and returns decisions.

    A component that needs a memory sets it up in :meth:`reset`, and it is then saved with the
    centre. If one component is given to several centres, each after the first takes a copy.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.check_properties()
        self.reset()

    def check_properties(self) -> None:
        """Raise a :class:`~stonesoup_hmd.FusionError` if a property has an unusable value."""

    def reset(self) -> None:
        """Start with an empty memory."""

    def observe(self, picture: Picture) -> None:
        """Take note of one source's report, before its tracks are associated.

        Parameters
        ----------
        picture : :class:`Picture`
            Its ``arrival`` says what has changed.
        """

    def forget(self, picture: Picture, tracks: Array, groups: Array) -> None:
        """Drop any memory of rows that are about to be cleared, and later used for others.

        Parameters
        ----------
        picture : :class:`Picture`
            It still shows those rows.
        tracks, groups : arrays of int
            The rows of the local tracks, and of the groups, that have gone.
        """

    def __getstate__(self) -> dict[str, Any]:
        return versioned(stored(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = current(state, type(self).__name__)
        super().__setstate__({k: v for k, v in state.items() if k.startswith("_property_")})
        self.reset()
        restore(self, state)
