"""What the command says as it works."""

import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

from ...functions.errors import FusionWarning

#: Work that takes less than this many seconds shows no progress.
PATIENCE = 2.0
#: The centre's advice, which is for programs, and the same advice for the command's user.
_ADVICE = {
    r"give it as FusionSource\(incremental=True\)": "set --rows messages for it",
    r"give the centre bias_estimator=BiasEstimator\(\)": "set --bias",
    r"give the centre bias_estimator=BiasEstimator\(.*?\)": "set --bias --reference SOUND_FILE",
    r"as BiasEstimator\(reference=\.\.\.\)": "with --reference",
    r"\braise max_age\b": "raise --max-age",
    r"; the centre's counts show any more": "; the summary counts any more",
    r"; a state has longitude first, and origin is .*?metres": "; check --origin and --column",
}


def printable(text: object) -> str:
    """The text on one line, with an escape for anything that a terminal would act on."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def progress(title: str) -> tqdm:
    """A bar from 0 to 1 on standard error. In a log it is redrawn only now and then."""
    return tqdm(
        desc=printable(title),
        total=1.0,
        delay=PATIENCE,
        mininterval=0.2 if sys.stderr.isatty() else 2.5 * PATIENCE,
        miniters=0,
        leave=False,
        bar_format="{desc} {percentage:3.0f}% |{bar:30}| {remaining} to go",
    )


class Console:
    """Prints lines, and keeps them for the summary's file."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.warnings: list[str] = []
        self._told = 0

    def say(self, *lines: str) -> None:
        for line in map(printable, lines):
            self.lines.append(line)
            print(line, flush=True)

    def suspicions(self) -> list[str]:
        """What the warnings say of a bias that has not been corrected, without their advice."""
        return [text.partition(", so ")[0] for text in self.warnings if "; set --bias" in text]

    def tell_warnings(self) -> None:
        """Warnings wait for this, so that an error before it is the only line."""
        for text in self.warnings[self._told :]:
            self.lines.append(f"Warning: {text}")
            print(self.lines[-1], file=sys.stderr, flush=True)
        self._told = len(self.warnings)

    @contextmanager
    def catching_warnings(self) -> Iterator[None]:
        def keep(message: Any, *_: Any, **__: Any) -> None:
            text = str(message)
            for pattern, advice in _ADVICE.items():
                text = re.sub(pattern, advice, text)
            if (text := printable(text)) not in self.warnings:
                self.warnings.append(text)

        with warnings.catch_warnings():
            warnings.simplefilter("always", FusionWarning)
            warnings.showwarning = keep
            yield
