"""Any table file as a grid of cells. Errors here name the line; callers add the file."""

import codecs
import csv
import datetime
import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import MAX_FILE_BYTES, MAX_RETURNS, InputError, warn


@dataclass(frozen=True)
class Sheet:
    name: str  # of the worksheet, or of the file
    cells: np.ndarray  # (rows, columns) of stripped text, or floats where the file has types
    lines: np.ndarray  # (rows,) where each stands in the file; empty rows are left out
    separator: str = ","

    def text(self, rows: Any, columns: Any) -> list[str]:
        """Part of a row or of a column, as text."""
        return [c if isinstance(c, str) else f"{c:.15g}" for c in self.cells[rows, columns]]


def read_sheets(path: Path) -> list[Sheet]:
    """The sheets that are not empty. The kind of file is told from its content, not its name."""
    content = read_bytes(path)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an old or password-protected Excel file; save it as .xlsx or CSV")
    if content.startswith((b"PK\x03\x04", b"PAR1")):
        try:
            sheets = _workbook(content) if content[:2] == b"PK" else [_parquet(path.stem, content)]
        except InputError:
            raise
        except Exception as error:  # both libraries raise many kinds on a damaged file
            raise InputError(f"not a sound .xlsx or Parquet file ({error}); save it again") from error
    else:
        sheets = [_delimited(path.stem, decode(content))]
    if not (sheets := [sheet for sheet in sheets if sheet.cells.size]):
        raise InputError("the file is empty; export it again")
    return sheets


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            _check_bytes(path.stat().st_size)
            return file.read(MAX_FILE_BYTES)
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}); check the path") from error


def _check_bytes(size: int, limit: int = MAX_FILE_BYTES) -> None:
    if size > limit:
        raise InputError(f"{size / 1e6:,.0f} MB exceed the limit of {limit / 1e6:,.0f} MB; export less")


def decode(content: bytes) -> str:
    """Text in UTF-8, UTF-16, UTF-32 or Windows-1252, with plain line ends."""
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in content[:2]:
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    else:
        encoding = "utf-8"
    text = content.decode(encoding, "surrogateescape" if encoding == "utf-8" else "replace")
    if garbled := re.search("[\udc80-\udcff]{4,}", text):  # no Western word has so many accents in a row
        warn(f"a file's encoding is unknown, so '{_as_western(garbled)[:20]}' may be garbled; save it as UTF-8")
    text = unicodedata.normalize("NFC", re.sub("[\udc80-\udcff]+", _as_western, text)).lstrip("\ufeff").rstrip("\0\x1a")
    if "\0" in text:
        raise InputError("this is not text, .xlsx or Parquet; save it as one of those")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _as_western(undecoded: re.Match[str]) -> str:
    return undecoded[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace")


def _sheet(name: str, numbered: Iterable[tuple[int, Sequence[Any]]], separator: str = ",") -> Sheet:
    rows = [(line, row) for line, row in numbered if any(cell != "" for cell in row)]
    width = max((len(row) for _, row in rows), default=0)
    if len(rows) * width > MAX_RETURNS:
        raise InputError(f"the table exceeds the limit of {MAX_RETURNS:,} cells; export less")
    cells = np.full((len(rows), width), "", object)
    for index, (_, row) in enumerate(rows):
        cells[index, : len(row)] = row
    return Sheet(name, cells[:, (cells != "").any(axis=0)], np.array([line for line, _ in rows]), separator)


def _delimited(name: str, text: str, nested: bool = False) -> Sheet:
    if text.lstrip()[:15].lower().startswith(("<!doctype", "<html", "<?xml")):
        raise InputError("this is a web page, not a table; download it again as CSV")
    if declared := re.match(r'"?sep=(.)"?.*\n', text):
        separator, text = declared[1], "\n" + text[declared.end() :]
    else:
        separator = _separator(text)
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=separator != "\t")
    try:
        sheet = _sheet(name, ((reader.line_num, [c.strip() for c in row]) for row in reader), separator)
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: {error}; look above it for an unclosed quote") from error
    if sheet.cells.shape[1] == 1 and not nested:  # a spreadsheet has quoted each line as one cell
        return _split_lines(sheet)
    return sheet


def _split_lines(sheet: Sheet) -> Sheet:
    lines = [""] * sheet.lines[-1]
    for line, text in zip(sheet.lines, sheet.text(slice(None), 0), strict=True):
        lines[line - 1] = text
    return _delimited(sheet.name, "\n".join(lines), nested=True)


def _separator(text: str) -> str:
    """The first candidate that most lines have. Commas come late, as they may be decimal marks."""
    sample = re.sub(r'"[^"\n]*"', "x", text[:200_000])
    lines = [line.strip(" ") for line in sample.split("\n") if line.strip()]
    counts = {mark: sum(mark in line for line in lines) for mark in "\t;|,"}
    if not (most := max(counts.values())) or most < len(lines) / 10:
        return " " if any(" " in line for line in lines) else ","
    return next(mark for mark, count in counts.items() if count > most / 2)


def _typed(value: Any) -> str | float:
    if value is None or value is pd.NaT or value is pd.NA or value != value:
        return ""
    if isinstance(value, datetime.date):
        return value.isoformat()[:10]
    return float(value) if isinstance(value, int | float) else str(value).strip()


def _workbook(content: bytes) -> list[Sheet]:
    import openpyxl

    _check_bytes(sum(i.file_size for i in zipfile.ZipFile(io.BytesIO(content)).infolist()), 5 * MAX_FILE_BYTES)
    sheets = []
    with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which we do not read
        for page in openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True).worksheets:
            page.reset_dimensions()  # some writers state them wrongly
            rows = ([_typed(value) for value in row] for row in page.iter_rows(values_only=True))
            sheet = _sheet(page.title, enumerate(rows, 1))
            sheets.append(_split_lines(sheet) if sheet.cells.shape[1] == 1 else sheet)
    return sheets


def _parquet(name: str, content: bytes) -> Sheet:
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(io.BytesIO(content))
    _check_bytes(8 * file.metadata.num_rows * file.metadata.num_columns)
    frame = file.read().to_pandas()
    counted = frame.index.names == [None] and pd.api.types.is_integer_dtype(frame.index)
    frame = frame.reset_index(drop=counted)
    header = [frame.columns.get_level_values(level) for level in range(frame.columns.nlevels)]
    rows = ([_typed(value) for value in row] for row in [*header, *frame.astype(object).to_numpy()])
    return _sheet(name, enumerate(rows, 1))
