"""What became of each source's reports, and the warnings about those that were not used."""

from collections.abc import Collection, Hashable, Mapping
from difflib import SequenceMatcher
from typing import Any

from ..functions.errors import FusionWarning
from ..picture.table import Memory
from ..types.warning import issue

COUNTED = "the centre's counts show any more."
OUTCOMES = ("used", "repeated", "late", "refused")
#: A name with a setting is pointed out once another has reported this often: soon if the two are
#: alike, and later if not, since its source may only be slow to start.
_ALIKE_REPORTS, _OTHER_REPORTS = 10, 100


def track_name(source: Hashable, track_id: Any) -> str:
    return f"track {track_id!r} of source {source!r}"


class Ledger(Memory):
    def __init__(self) -> None:
        self.counts: dict[Hashable, dict[str, int]] = {}
        self.causes: dict[Hashable, set[str]] = {}
        self.waiting: list[FusionWarning] = []

    def count(self, source: Hashable, outcome: str, number: int = 1) -> None:
        self.counts[source] = counts = self.of(source)
        counts[outcome] += number

    def of(self, source: Hashable) -> dict[str, int]:
        return self.counts.get(source) or dict.fromkeys([*OUTCOMES, "tracks_left_out"], 0)

    def warn(
        self, source: Hashable, cause: str, finding: str, advice: str = "", **fields: Any
    ) -> None:
        self.add(FusionWarning(finding, cause, advice, source=source, **fields))

    def add(self, warning: FusionWarning) -> None:
        """Queue a warning, unless its source has had one of that cause and ``reason``."""
        causes = self.causes.setdefault(warning.fields["source"], set())
        if (key := f"{warning.cause} {warning.fields.get('reason', '')}".strip()) not in causes:
            causes.add(key)
            self.waiting.append(warning)

    def leave_out(
        self, source: Hashable, track: Any, cause: str, fault: object, **fields: Any
    ) -> None:
        """Count a track's state that cannot be used. An error's text gives its own advice."""
        self.count(source, "tracks_left_out")
        fault, _, cure = str(fault).partition("; ")
        finding = f"{track_name(source, track)} {fault}. It is left out"
        advice = "; ".join(filter(None, [cure, COUNTED]))
        self.warn(source, cause, finding, advice, track=track, **fields)

    def announce(self) -> None:
        """Warnings wait until the work is done, since a user's filter may make them errors."""
        while self.waiting:
            issue(self.waiting.pop(0))

    def forget(self, source: Hashable) -> None:
        self.counts.pop(source, None)
        self.causes.pop(source, None)

    def check_names(
        self, named: Mapping[Hashable, str], heard: Collection[Hashable], final: bool
    ) -> None:
        """Point out each setting for a name that has not reported, beside the names that have."""
        for name in [name for name in named if name not in heard and name not in self.causes]:
            for other in heard:
                reports = sum(self.counts.get(other, {}).values())
                likeness = 0.0 if other in named else _likeness(name, other)
                needed = _ALIKE_REPORTS if likeness > 0.7 else _OTHER_REPORTS
                if final or likeness == 1 or reports >= needed:
                    self.warn(
                        name,
                        "unused",
                        f"{named[name]} names {name!r}, which has not reported, so that setting "
                        f"has no effect; the sources are {list(heard)[:20]}",
                    )


def _likeness(first: Hashable, second: Hashable) -> float:
    a, b = ("".join(filter(str.isalnum, str(name).casefold())) for name in (first, second))
    return SequenceMatcher(None, a, b).ratio()
