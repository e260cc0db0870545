"""What one fusion centre tells another about a fused state."""

from collections.abc import Sequence

from stonesoup.base import Property
from stonesoup.types.detection import Detection


class FusionEvidence(Detection):
    """Marks a state as a fusion centre's output, and says what lies behind it.

    It is the ``hypothesis.measurement`` of a fused update, and the ``prior`` of a fused
    prediction, so it survives YAML and pickle with the state. Its :attr:`timestamp` is that of
    the newest real detection, wherever in a network of centres that was made. A centre above ages
    the track by that time, so a track cannot be kept alive by being passed round.
    """

    unreported: Sequence[int] = Property(
        default=(), doc="The coordinates that no source gave, which a centre above ignores."
    )
