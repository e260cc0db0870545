"""The package's error and warning."""

from typing import Any


class FusionError(ValueError):
    """Input that cannot be used. The message says which input, what is wrong and what to do."""


class FusionWarning(UserWarning):
    """Work went on, but an input was left out or a fallback was used.

    Its text is the finding and then the advice. A program should go by the cause and the fields,
    since the wording may change.

    Attributes
    ----------
    finding : str
        What was noticed, and what came of it.
    cause : str
        A short name for the kind of trouble, such as ``'late'``. See :doc:`/troubleshooting`.
    advice : str
        What a caller in Python can do about it, if anything.
    fields : dict
        The facts behind it, such as the ``'source'`` and the ``'track'``.
    """

    def __init__(self, finding: str = "", cause: str = "", advice: str = "", **fields: Any):
        super().__init__(f"{finding}; {advice}" if advice else finding)
        self.finding, self.cause, self.advice, self.fields = finding, cause, advice, fields
