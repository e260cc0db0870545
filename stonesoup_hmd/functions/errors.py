"""The package's error and warning."""


class FusionError(ValueError):
    """Input that cannot be used. The message says which input, what is wrong and what to do."""


class FusionWarning(UserWarning):
    """Work went on, but an input was left out or a fallback was used."""
