"""From whatever holds the rows to a table of text. A format is told by its content."""

import datetime
import gzip
import io
import os
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from . import _yaml
from ._log import Log
from ._text import LINES_SEARCHED, TextTable, encoding_of, lenient_lines, read_table
from .format import MAX_PACKING, MAX_UNPACKED
from .sensors import asterix, nmea

_HEAD, _CHUNK = 8192, 1 << 20
_FRAME = "load it with pandas.{}, and give the DataFrame, or save that as CSV"
#: How formats that are not read begin, their names, and the way to bring each in.
_FOREIGN = (
    (rb"PK\x03\x04|\xd0\xcf\x11\xe0", "a workbook or an archive", "unpack it, or save it as CSV"),
    (
        rb"BZh\d|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|\x1f\x8b|.{257}ustar",
        "an archive",
        "unpack it",
    ),
    (rb"PAR1", "Parquet", _FRAME.format("read_parquet")),
    (rb"ARROW1", "Arrow or Feather", _FRAME.format("read_feather")),
    (rb"SQLite format", "an SQLite database", _FRAME.format("read_sql")),
    (rb"\x89HDF|CDF[\x01\x02]", "HDF5 or NetCDF", "export a table as CSV, with xarray or h5py"),
    (rb"MATLAB \d", "a MAT-file", "save the tracks as CSV, with writetable"),
    (rb"#ROSBAG|\x89MCAP", "a ROS bag", "export the tracks' topic as CSV"),
    (
        rb"\xd4\xc3\xb2\xa1|\xa1\xb2\xc3\xd4|\x4d\x3c\xb2\xa1|\n\r\r\n.{4}\x4d\x3c\x2b\x1a",
        "a packet capture",
        "save the packets' payloads alone, as with Wireshark's Follow UDP Stream in raw form",
    ),
    (rb"\s*<.*<gpx|\s*<gpx", "GPX", "convert it with: gpsbabel -t -i gpx -f IN -o unicsv -F OUT"),
    (rb"\s*<.*<kml|\s*<kml", "KML", "convert it with: gpsbabel -t -i kml -f IN -o unicsv -F OUT"),
    (rb"\s*<\?xml", "XML", _FRAME.format("read_xml")),
    (rb'\s*\{.*"FeatureCollection"', "GeoJSON", "convert it to CSV, as with GDAL's ogr2ogr"),
    (rb'\s*\{[^\n]*":[^\n]*\}\s*(\n\{|$)', "JSON Lines", _FRAME.format("read_json(lines=True)")),
    (rb'\s*(\[\s*)?\{\s*"', "JSON", _FRAME.format("read_json or json_normalize")),
    (
        rb"(MSG,\d|(SEL|ID|AIR|STA|CLK),),\d*,\d*,",
        "an SBS-1 (BaseStation) log",
        "keep the MSG,2 and MSG,3 lines, under the header "
        "kind,type,session,aircraft,icao24,flight,date,time,logged_on,logged_at,callsign,"
        "altitude_ft,gs,course,lat,lon,climb,squawk,alert,emergency,ident,on_ground",
    ),
)


class OpenSettings(NamedTuple):
    encoding: str | None
    delimiter: str | None
    #: How many roles some cells would fill, were they the header.
    score: Callable[[list[str]], int]
    decimal: str | None
    edition: str | None
    zone: datetime.tzinfo | None


def path_of(given: Any) -> Path | None:
    """The file behind a path or an open file, if there is one."""
    if isinstance(given, str | os.PathLike):
        return Path(given)
    name = given.name if isinstance(given, io.IOBase) and hasattr(given, "name") else None
    return Path(name) if isinstance(name, str) and os.path.isfile(name) else None


def open_table(given: Any, settings: OpenSettings, log: Log) -> TextTable:
    if isinstance(given, str | os.PathLike):
        try:
            with open(given, "rb") as file:
                return _read(file if file.seekable() else io.BytesIO(file.read()), settings, log)
        except OSError as error:
            raise log.error(f"it cannot be read ({error.strerror or error})") from None
    data: str | bytes
    if hasattr(given, "to_csv"):
        data, settings = _as_csv(given, settings.decimal, log), settings._replace(delimiter=",")
    else:
        try:
            data = given.read()
        except UnicodeError:
            cause = "it is not in the encoding that it was opened in; open it as 'rb'"
            raise log.error(cause) from None
        except (OSError, ValueError, EOFError, zlib.error) as error:
            raise log.error(f"it cannot be read ({error})") from None
    if isinstance(data, str):
        data, settings = data.encode("utf-8", "replace"), settings._replace(encoding="utf-8")
    return _read(io.BytesIO(data), settings, log)


def _as_csv(frame: Any, decimal: str | None, log: Log) -> str:
    """A data frame's text, which keeps every digit. An index that means something is a column."""
    if levels := [name for name in frame.index.names if name and name not in frame.columns]:
        frame = frame.reset_index(levels)
    elif frame.index.dtype.kind in "Mm" and not frame.index.name:
        frame = frame.rename_axis("datetime").reset_index(allow_duplicates=True)
    frame = frame.apply(lambda own: own.dt.total_seconds() if own.dtype.kind == "m" else own)
    log.assume("The frame's first row counts as line 2, as it would in a file.")

    def spelt(number: float) -> str:
        # One missing id makes floats of the rest, and track 7 is not "7.0".
        return str(number).removesuffix(".0").replace(".", decimal or ".")

    return frame.to_csv(index=False, float_format=spelt)


def _read(stream: Any, settings: OpenSettings, log: Log) -> TextTable:
    size = stream.seek(0, os.SEEK_END)
    if (head := _head(stream)).startswith(b"\x1f\x8b"):
        size, stream = _unpack(stream, log)
        head = stream.peek(_HEAD)[:_HEAD]
    encoding = encoding_of(head)
    start = head.decode(encoding or "utf-8", "replace").lstrip("\ufeff")
    # Under a plain header it is a table, whatever its title or its cells look like.
    is_table = _has_header(start, settings.score)
    for pattern, name, way in () if is_table else _FOREIGN:
        if re.match(pattern, head.removeprefix(b"\xef\xbb\xbf"), re.DOTALL):
            raise log.error(f"it is {name}, which is not read; {way}")
    if not is_table and asterix.recognises(head):
        return asterix.decode(stream.read(), settings.edition, log)
    if settings.edition is not None:
        log.assume(f"It is not ASTERIX, so {log.setting('edition')} is not needed.")
    if not is_table and nmea.recognises(start):
        # A checksum is of bytes, which Latin-1 keeps as they are.
        lines = lenient_lines(stream, encoding or "latin-1", size, log)
        return nmea.decode(lines, settings.zone, log)
    if not is_table and _yaml.recognises(start):
        return _yaml.decode(lenient_lines(stream, encoding or "utf-8", size, log), log)
    return read_table(stream, head, size, *settings[:3], log)


def _has_header(start: str, score: Callable[[list[str]], int]) -> bool:
    """Whether a line of plain text names as many columns as a time and a position take."""
    lines = [] if "\0" in start else start.splitlines()[:LINES_SEARCHED]
    plain = (line for line in lines if not re.search("[{}<>]", line))
    return any(score(re.split("[,;\t|]", line)) >= 3 for line in plain)


def _head(stream: Any) -> bytes:
    stream.seek(0)
    head = stream.read(_HEAD)
    stream.seek(0)
    return head


class _Unpacked(io.RawIOBase):
    """A gzip file's content, up to where it is cut off."""

    def __init__(self, packed: Any) -> None:
        packed.seek(0)
        self._file, self.is_cut = gzip.GzipFile(fileobj=packed), False

    def readable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._file.tell()

    def readinto(self, buffer: Any) -> int:
        try:
            return self._file.readinto1(buffer)
        except EOFError:
            self.is_cut = True
            return 0


def _unpack(packed: Any, log: Log) -> tuple[int, io.BufferedReader]:
    """The content's size, and the content. It is measured first, so that too much costs little."""
    trial, size, lines, is_text = _Unpacked(packed), 0, 1, True
    try:
        while chunk := trial.read(_CHUNK):
            size, lines, is_text = size + len(chunk), lines + chunk.count(b"\n"), 0 not in chunk
            is_swollen = size > max(MAX_UNPACKED / 8, MAX_PACKING * packed.tell())
            if size > MAX_UNPACKED or is_swollen:
                raise log.error(
                    f"it unpacks to more than the limit of {MAX_UNPACKED / 2**30:g} GiB, or of "
                    f"{MAX_PACKING} times its size; if that is right, unpack it yourself"
                )
    except (gzip.BadGzipFile, zlib.error) as error:
        raise log.error(f"it is a damaged gzip file ({error})") from None
    if trial.is_cut:
        log.doubt(f"The gzip file is cut off after {size:,} bytes of its content.")
        if is_text:
            log.leave_out(lines, "is where the file is cut off")
    return size, io.BufferedReader(_Unpacked(packed), _CHUNK)
