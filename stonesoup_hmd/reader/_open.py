"""From whatever holds the rows to a table of text. A format is told by its content."""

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
from ._text import TextTable, read_table
from .format import MAX_UNPACKED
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


class TextSettings(NamedTuple):
    encoding: str | None
    delimiter: str | None
    #: How likely some cells are to be the header.
    score: Callable[[list[str]], int]


def path_of(given: Any) -> Path | None:
    """The file behind a path or an open file, if there is one."""
    if isinstance(given, str | os.PathLike):
        return Path(given)
    name = given.name if isinstance(given, io.IOBase) and hasattr(given, "name") else None
    return Path(name) if isinstance(name, str) and os.path.isfile(name) else None


def open_table(given: Any, text: TextSettings, edition: str | None, log: Log) -> TextTable:
    try:
        if isinstance(given, str | os.PathLike):
            with open(given, "rb") as file:
                return _read(
                    file if file.seekable() else io.BytesIO(file.read()), text, edition, log
                )
        data: str | bytes
        if hasattr(given, "to_csv"):
            data, text = _as_csv(given, log), text._replace(delimiter=",")
        else:
            data = given.read()
    except OSError as error:
        raise log.error(f"it cannot be read ({error.strerror or error})") from None
    except UnicodeError:
        raise log.error(
            "it is not in the encoding that it was opened in; open it as 'rb'"
        ) from None
    if isinstance(data, str):
        data, text = data.encode("utf-8", "replace"), text._replace(encoding="utf-8")
    return _read(io.BytesIO(data), text, edition, log)


def _as_csv(frame: Any, log: Log) -> str:
    """A data frame's text, which keeps every digit. An index that means something is a column."""
    if any(frame.index.names):
        frame = frame.reset_index(drop=set(frame.index.names) <= set(frame.columns))
    elif frame.index.dtype.kind in "Mm":
        frame = frame.rename_axis("datetime").reset_index(allow_duplicates=True)
    frame = frame.apply(lambda own: own.dt.total_seconds() if own.dtype.kind == "m" else own)
    log.assume("The frame's first row counts as line 2, as it would in a file.")
    return frame.to_csv(index=False)


def _read(stream: Any, text: TextSettings, edition: str | None, log: Log) -> TextTable:
    size = stream.seek(0, os.SEEK_END)
    if (head := _head(stream)).startswith(b"\x1f\x8b"):
        size, stream = _unpack(stream, log)
        head = stream.peek(_HEAD)[:_HEAD]
    for pattern, name, way in _FOREIGN:
        if re.match(rb"(?:\xef\xbb\xbf)?(?:" + pattern + b")", head, re.DOTALL):
            raise log.error(f"it is {name}, which is not read; {way}")
    if asterix.recognises(head):
        return asterix.decode(stream.read(), edition, log)
    if edition is not None:
        log.assume(f"It is not ASTERIX, so {log.setting('edition')} is not needed.")
    if nmea.recognises(head):
        return nmea.decode(stream, size, log)
    if _yaml.recognises(head):
        return _yaml.decode(stream, size, log)
    return read_table(stream, head, size, *text, log)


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
            if size > MAX_UNPACKED:
                raise log.error(
                    f"it unpacks to more than the limit of {MAX_UNPACKED / 2**30:g} GiB; if that "
                    "is right, unpack it yourself"
                )
    except (gzip.BadGzipFile, zlib.error) as error:
        raise log.error(f"it is a damaged gzip file ({error})") from None
    if trial.is_cut:
        log.doubt(f"The gzip file is cut off after {size:,} bytes of its content.")
        if is_text:
            log.leave_out(lines, "is where the file is cut off")
    return size, io.BufferedReader(_Unpacked(packed), _CHUNK)
