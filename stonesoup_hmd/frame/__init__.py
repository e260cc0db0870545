"""How a source's state relates to the centre's."""

from .base import SourceFrame
from .earth import GeodeticFrame, SiteFrame
from .platform import PlatformFrame
from .polar import PolarFrame

__all__ = ["GeodeticFrame", "PlatformFrame", "PolarFrame", "SiteFrame", "SourceFrame"]
