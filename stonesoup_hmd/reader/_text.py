"""From a file's bytes to a header and columns of text."""

import codecs
import csv
import io
import re
from array import array
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import chain, islice
from typing import BinaryIO

import numpy as np

from ..functions.linalg import Array
from ._log import Log, quoted
from .format import MAX_COLUMNS, MAX_LINE, MAX_LINES_IN_ROW

Line = tuple[int, str]

#: Roughly how much of the time that a file takes goes on splitting it into cells.
SHARE_OF_WORK = 0.25
LINES_SEARCHED = 100
_CELLS_IN_BLOCK = 100_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_UNDECODED = re.compile("[\udc80-\udcff]+")
#: Western text has few accents in a row, and no signs inside words. Other scripts read as it do.
_NOT_WESTERN = re.compile(r"[À-ÿ]{4}|[^\x00-\x7f]{5}|[£¥¦¨¯³¹¼½¾¤ƒˆ‡‰][^\W\d]|\ufffd")


class TextTable:
    """The rows below a header. Each column is kept as a few long strings, which is compact."""

    #: Whether a decoder wrote the text, so that settings for a user's spellings do not apply.
    is_decoded = False

    def __init__(self, header: list[str], rows: Iterator[tuple[int, list[str]]]) -> None:
        self.header = header
        self._blocks: list[list[str]] = [[] for _ in header]
        lines = array("q")
        while block := list(islice(rows, _CELLS_IN_BLOCK // len(header))):
            numbers, cells = zip(*block)
            lines.extend(numbers)
            for blocks, column in zip(self._blocks, zip(*cells)):
                blocks.append("\0".join(column))
        #: The line on which each row starts, counted from 1.
        self.lines = np.array(lines, np.int64)
        self._first = 0

    def holds(self, index: int, character: str) -> bool:
        return any(character in block for block in self._blocks[index])

    def column(self, index: int) -> list[str]:
        blocks = self._blocks[index]
        return "\0".join(blocks).split("\0")[self._first :] if blocks else []

    def first_row(self) -> list[str]:
        return [blocks[0].partition("\0")[0] if blocks else "" for blocks in self._blocks]

    def drop_first_row(self) -> None:
        self.lines, self._first = self.lines[1:], 1

    def take(self, rows: Array, changed: Mapping[int, Array] | None = None) -> "TextTable":
        """A table of these rows. ``changed`` has new cells for some of this one's columns."""
        table = TextTable(self.header, iter(()))
        table.lines = self.lines[rows]
        for index in range(len(self.header)):
            cells = changed[index] if changed and index in changed else self.column(index)
            table.set_column(index, [cells[row] for row in rows.tolist()])
        return table

    def set_column(self, index: int, cells: list[str]) -> None:
        self._blocks[index] = ["\0".join(cells)] if cells else []

    def split_column(self, index: int, names: list[str], pairs: list[Sequence[str]]) -> None:
        """Put two columns in the place of one."""
        self.header[index : index + 1], self._blocks[index : index + 1] = names, [[], []]
        for offset in (0, 1):
            self.set_column(index + offset, [pair[offset] for pair in pairs])


def read_table(
    stream: BinaryIO,
    head: bytes,
    size: int,
    encoding: str | None,
    delimiter: str | None,
    score: Callable[[list[str]], int],
    log: Log,
) -> TextTable:
    """Read the text. Its header is the early line, split in the way, that ``score`` likes best."""
    try:
        found = encoding_of(head, encoding)
        errors = "strict" if found else "surrogateescape"
        with io.TextIOWrapper(stream, found or "utf-8", errors, newline="") as text:
            lines = _lines(text, lambda: stream.tell() / size, log)
            start = list(islice(lines, LINES_SEARCHED))
            end, delimiter, header = _find_header(start, delimiter, score, log)
            return TextTable(header, _rows(chain(start[end:], lines), delimiter, header, log))
    except (UnicodeError, LookupError) as error:
        raise log.error(f"it cannot be decoded ({error}); set {log.setting('encoding')}") from None


def encoding_of(head: bytes, given: str | None = None) -> str | None:
    """The encoding that a byte-order mark or zero bytes show, or else the one given."""
    start = head[:64]
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return given if encoding == "utf-8" and not given else encoding
    if not given and start.count(0) > len(start) // 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return given


def lenient_lines(stream: BinaryIO, encoding: str, size: int, log: Log) -> Iterator[Line]:
    """Each line with its number, for formats in which a bad byte costs only its record."""
    for number, line in enumerate(io.TextIOWrapper(stream, encoding, "replace"), 1):
        if not number % 4096:
            log.progress(SHARE_OF_WORK * stream.tell() / size)
        # The second is how Latin-1 reads a byte-order mark.
        yield number, line.lstrip("\ufeff").removeprefix("\xef\xbb\xbf")


def _lines(text: io.TextIOWrapper, share_read: Callable[[], float], log: Log) -> Iterator[Line]:
    guessed = False
    for number, line in enumerate(iter(lambda: text.readline(MAX_LINE + 3), ""), 1):
        if not number % 4096:
            log.progress(SHARE_OF_WORK * share_read())
        if len(line) > MAX_LINE and len(line.rstrip("\r\n")) > MAX_LINE:
            raise log.error(f"line {number} is longer than the limit of {MAX_LINE:,} characters")
        if not line.isascii():
            line = line.lstrip("\ufeff") if number == 1 else line
            if _UNDECODED.search(line):
                line = _UNDECODED.sub(_as_western, line)
                if odd := _NOT_WESTERN.search(line):
                    raise log.error(
                        f"line {number} is neither UTF-8 nor Western European text, near "
                        f"{quoted(line[max(odd.start() - 10, 0) : odd.end() + 10].strip())}; set "
                        f"{log.setting('encoding')} to its code page, such as 'cp1250', 'cp1251' "
                        "or 'cp1252'"
                    )
                if not guessed:
                    guessed = True
                    log.doubt(
                        f"Line {number} is not UTF-8, so such text is read as Windows-1252. If "
                        f"names look wrong, set {log.setting('encoding')}."
                    )
        yield number, line


def _as_western(match: re.Match) -> str:
    return match[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace")


def _find_header(
    start: list[Line], given: str | None, score: Callable[[list[str]], int], log: Log
) -> tuple[int, str, list[str]]:
    """The header's last line, its delimiter and its cells."""
    best, found = -1, None
    for at, (number, line) in enumerate(start):
        if not line.strip() or "\0" in line:
            continue
        for delimiter in given or ",;\t| ":
            cells, end = _first_row(start[at:], delimiter)
            if len(cells) > MAX_COLUMNS and delimiter != " ":
                raise log.error(
                    f"line {number} has more than the limit of {MAX_COLUMNS:,} columns"
                )
            # A title can mention every column, so spaces split only a line that nothing else does.
            if delimiter == " " and not given and (re.search("[,;\t|]", line) or best > 1):
                continue
            if (points := score(cells[:MAX_COLUMNS]) + (len(cells) > 1)) > best:
                best, found = points, (at, end, delimiter, cells)
            elif points == best and found and found[2] == " " != delimiter:
                found = at, end, delimiter, cells
    if found is None:
        raise log.error("it is empty, or is not text")
    if len(found[3]) > MAX_COLUMNS:
        raise log.error(f"its header has more than the limit of {MAX_COLUMNS:,} columns")
    if any(line.strip() for _, line in start[: found[0]]):
        log.assume(f"The header is on line {found[0] + 1}; the lines above it are not data.")
    return found[1:]


def _first_row(lines: list[Line], delimiter: str) -> tuple[list[str], int]:
    """A row's cells and its last line. Only quotes that are properly closed can span lines."""
    texts = (text for _, text in lines)
    reader = csv.reader(texts, delimiter=delimiter, skipinitialspace=True, strict=True)
    number, first = lines[0]
    try:
        cells = [re.sub(r"\s*[\r\n]\s*", " ", cell) for cell in next(reader)]
    except csv.Error:
        return next(csv.reader([first], delimiter=delimiter, skipinitialspace=True)), number
    return cells, number + reader.line_num - 1


def _rows(
    lines: Iterator[Line], delimiter: str, header: list[str], log: Log
) -> Iterator[tuple[int, list[str]]]:
    """Each sound row, as wide as the header, with its line. A stray quote costs one row."""
    width = len(header)
    named = max((i + 1 for i, name in enumerate(header) if name.strip()), default=0)
    again: deque[Line] = deque()
    taken: list[Line] = []
    padding = re.compile(f'\0+([{re.escape(delimiter)}"\r\n])?')

    def feed() -> Iterator[str]:
        while line := (again.popleft() if again else next(lines, None)):
            if "\0" in line[1]:  # Fixed-width exports pad their cells with it.
                line = line[0], padding.sub(lambda run: run[1] or run[0], line[1])
            taken.append(line)
            if "\0" in line[1] or len(taken) > MAX_LINES_IN_ROW:
                raise csv.Error
            yield line[1]
        if taken:
            raise csv.Error

    reader = csv.reader(feed(), delimiter=delimiter, skipinitialspace=True)
    while True:
        taken.clear()
        try:
            cells = next(reader)
            if len(taken) > 1:
                texts = [text for _, text in taken]
                next(csv.reader(texts, delimiter=delimiter, skipinitialspace=True, strict=True))
                if not named <= len(cells) <= width + 1:
                    raise csv.Error
        except StopIteration:
            return
        except csv.Error:
            number, text = taken[0]
            cause = "has a NUL character" if "\0" in text else "has a quote that is not closed"
            log.leave_out(number, cause, text.strip())
            again.extendleft(reversed(taken[1:]))
            reader = csv.reader(feed(), delimiter=delimiter, skipinitialspace=True)
            continue
        number, text = taken[0]
        if not (cells and cells[0].strip()) and not "".join(cells).strip():
            continue
        if len(cells) > MAX_COLUMNS:
            raise log.error(f"line {number} has more than the limit of {MAX_COLUMNS:,} columns")
        if len(cells) == width:
            yield number, cells
        elif len(cells) < named or "".join(cells[width:]).strip():
            log.leave_out(number, f"does not have the header's {named} columns", text.strip())
        else:
            yield number, (cells + [""] * width)[:width]
