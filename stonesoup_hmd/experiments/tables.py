"""Tables as reStructuredText, for the terminal and for the docs."""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from ..functions.errors import FusionError
from .engines.summary import Interval

#: A table with a longer cell than this is written as a list, which a page can wrap.
_LONGEST_CELL = 45
_SLOT = re.compile(r"^(\.\. table-start (\w+)\n).*?^(\.\. table-end)$", re.MULTILINE | re.DOTALL)


class TextTable(NamedTuple):
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def as_text(self) -> str:
        lines = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip(*lines)]
        rule = ["=" * width for width in widths]
        return "\n".join(
            "  ".join(map(str.ljust, line, widths)).rstrip()
            for line in [rule, self.header, rule, *self.rows, rule]
        )

    def as_directive(self) -> str:
        lines = [self.header, *self.rows]
        if max(len(cell) for line in lines for cell in line) <= _LONGEST_CELL:
            head, body = f".. table:: {self.title}\n", self.as_text().splitlines()
        else:
            head = f".. list-table:: {self.title}\n   :header-rows: 1\n"
            body = [f"{' ' if i else '*'} - {cell}" for row in lines for i, cell in enumerate(row)]
        return "\n".join([head, *(f"   {line}" for line in body)])


def number(value: float | None) -> str:
    """Three significant figures."""
    if value is None:
        return "n/a"
    if abs(value) >= 1e5:
        return f"{value:.1e}".replace("e+0", "e").replace("e+", "e")
    return f"{value:,.0f}" if abs(value) >= 99.95 else f"{value:#.3g}"


def percent(value: float) -> str:
    return f"{100 * value:.1f}".removesuffix(".0") + "%"


def with_interval(figure: Interval, share: bool = False) -> str:
    value, low, high = figure
    show = percent if share else number
    return show(value) if None in figure else f"{show(value)} [{show(low)}, {show(high)}]"


def brief(entry: dict | None, against: str | None = None) -> str:
    """Position RMSE / NEES, and the tracks lost. The RMSE may be a ratio ``against`` a method."""
    if entry is None:
        return "n/a"
    if entry["lost"] == entry["runs"]:
        return "all lost"
    rmse = (entry["ratios"][against] if against else entry["summary"])["position_rmse"][0]
    lost = f", {entry['lost']} lost" if entry["lost"] else ""
    return f"{number(rmse)} / {number(entry['summary']['nees'][0])}{lost}"


def write_tables(path: Path, tables: Iterable[TextTable]) -> None:
    path.write_text("\n\n".join(table.as_directive() for table in tables) + "\n", encoding="utf-8")


def fill_page(page: Path, tables: Mapping[str, TextTable]) -> None:
    """Rewrite what lies between each ``.. table-start NAME`` and ``.. table-end``."""

    def filled(slot: re.Match) -> str:
        if slot[2] not in tables:
            return slot[0]
        return f"{slot[1]}\n{tables[slot[2]].as_directive()}\n\n{slot[3]}"

    try:
        text = page.read_text(encoding="utf-8")
    except OSError as error:
        raise FusionError(f"{page} cannot be read: {error.strerror}") from None
    page.write_text(_SLOT.sub(filled, text), encoding="utf-8")
