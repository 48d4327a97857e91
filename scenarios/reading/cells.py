"""Reading a text file, a workbook or a Parquet file as a grid of cells. Errors name the line; callers add the file."""

import csv
import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import MAX_FILE_BYTES, MAX_RETURNS, InputError, nearest
from .text import check_bytes, decode, read_bytes

HEADER_ROWS = 30  # a header is looked for in this many rows, since titles and notes may stand above it
_ZIP, _OLD_EXCEL, _PARQUET = b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1"  # the first bytes of each kind of file
_STRICT_XML = b"purl.oclc.org/ooxml/spreadsheetml"  # marks Strict Open XML, in which openpyxl finds no sheets


class Sheet(NamedTuple):
    """A grid of cells, without the file's empty rows and empty columns."""

    name: str  # of the worksheet, or of the file
    cells: np.ndarray  # (rows, columns) of stripped text, or of floats where the file stores numbers
    lines: np.ndarray  # (rows,) the line of the file on which each row stands
    separator: str = ","

    def text(self, rows: Any, columns: Any = slice(None)) -> list[str]:
        """Return a part of one row or of one column as text. By default the whole row is returned."""
        return [cell if isinstance(cell, str) else f"{cell:.15g}" for cell in self.cells[rows, columns]]

    def filled(self) -> np.ndarray:
        """Return the number of cells that are not empty in each row, (rows,)."""
        return (self.cells != "").sum(axis=1)


def read_sheets(path: Path, wanted: str | None = None, encoding: str | None = None) -> list[Sheet]:
    """Return the file's sheets that are not empty, or only the worksheet named `wanted`.

    The kind of file is recognised by its content, since downloads often have the wrong extension.
    """
    content = read_bytes(path)
    is_workbook, is_parquet = content.startswith((_ZIP, _OLD_EXCEL)), content.startswith(_PARQUET)
    if is_workbook or is_parquet:
        try:
            with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which are not read
                sheets = list(_worksheets(content)) if is_workbook else [_parquet(path.stem, content)]
        except InputError:
            raise
        except Exception as error:  # the libraries raise many kinds of error on a damaged file
            fault = f"this is not a sound workbook or Parquet file ({error})"
            raise InputError(f"{fault}; save it again, without a password") from error
    else:
        sheets = [_split_lines(_delimited(path.stem, decode(content, encoding)))]
    if wanted is not None and is_workbook:
        if wanted not in (names := [sheet.name for sheet in sheets]):
            raise InputError(f"there is no sheet '{wanted}'; {nearest(wanted, names)}")
        sheets = [sheets[names.index(wanted)]]
    if not (sheets := [sheet for sheet in sheets if sheet.cells.size]):
        raise InputError("the file is empty; export it again")
    return sheets


def _sheet(name: str, numbered_rows: Iterable[tuple[int, Sequence[Any]]], separator: str = ",") -> Sheet:
    """Build a sheet from pairs of a line number and a row. The rows may differ in length."""
    rows = [(line, row) for line, row in numbered_rows if any(cell != "" for cell in row)]
    width = max((len(row) for _, row in rows), default=0)
    if len(rows) * width > MAX_RETURNS:
        raise InputError(f"the table exceeds the limit of {MAX_RETURNS:,} cells; export less")
    cells = np.full((len(rows), width), "", object)
    for index, (_, row) in enumerate(rows):
        cells[index, : len(row)] = row
    return Sheet(name, cells[:, (cells != "").any(axis=0)], np.array([line for line, _ in rows]), separator)


def _delimited(name: str, text: str) -> Sheet:
    """Split text into cells. A first line such as "sep=;", which Excel understands, states the separator."""
    if re.match(r"(?i)\s*<(!doctype|html|\?xml)", text):
        raise InputError("this is a web page, not a table; download it again as CSV")
    if declared := re.match(r'"?sep=(.)"?.*\n', text):
        separator, text = declared[1], "\n" + text[declared.end() :]
    else:
        separator = _separator(text)
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=separator != "\t")
    try:
        return _sheet(name, ((reader.line_num, [cell.strip() for cell in row]) for row in reader), separator)
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: {error}; look above it for an unclosed quote") from error


def _split_lines(sheet: Sheet) -> Sheet:
    """Split the cells of a sheet that has a single column, since a spreadsheet may save each line as one cell."""
    if sheet.cells.shape[1] != 1:
        return sheet
    by_line = dict(zip(sheet.lines, sheet.text(slice(None), 0), strict=True))
    return _delimited(sheet.name, "\n".join(by_line.get(line, "") for line in range(1, sheet.lines[-1] + 1)))


def _separator(text: str) -> str:
    """Return the first candidate that is common in the text. The comma comes last, since it may be a decimal mark."""
    without_quotes = re.sub(r'"[^"\n]*"', "x", text[:200_000])
    lines = [line.strip(" ") for line in without_quotes.split("\n") if line.strip()]
    counts = {mark: sum(mark in line for line in lines) for mark in "\t;|,"}
    if not (most := max(counts.values())) or most < len(lines) / 10:  # so rare a mark is only the punctuation of a note
        return " " if any(" " in line for line in lines) else ","
    return next(mark for mark, count in counts.items() if count > most / 2)


def _typed_sheet(name: str, rows: Iterable[Sequence[Any]]) -> Sheet:
    """Build a sheet from a library's values. Numbers become floats, and dates become text as in a CSV file."""

    def as_cell(value: Any) -> str | float:
        if value is None or value is pd.NaT or value is pd.NA or value != value:
            return ""
        if isinstance(value, datetime.date):
            return value.isoformat().removesuffix("T00:00:00")
        return float(value) if isinstance(value, int | float) else str(value).strip()

    return _sheet(name, enumerate((list(map(as_cell, row)) for row in rows), 1))


def _worksheets(content: bytes) -> Iterator[Sheet]:
    """Yield the sheets of a workbook. Calamine reads xls, ods and Strict Open XML, and openpyxl reads plain xlsx.

    Calamine could read xlsx too, but would hide errors such as #NAME?, which explain why a sheet has no values.
    """
    is_plain_xlsx = False
    if content.startswith(_ZIP):
        archive = zipfile.ZipFile(io.BytesIO(content))
        check_bytes(sum(member.file_size for member in archive.infolist()), 5 * MAX_FILE_BYTES)  # once unpacked
        is_plain_xlsx = "xl/workbook.xml" in archive.namelist() and _STRICT_XML not in archive.read("xl/workbook.xml")
    if is_plain_xlsx:
        import openpyxl

        for page in openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True).worksheets:
            page.reset_dimensions()  # some programs state the dimensions wrongly
            yield _split_lines(_typed_sheet(page.title, page.iter_rows(values_only=True)))
    else:
        from python_calamine import CalamineWorkbook

        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        for name in book.sheet_names:
            yield _split_lines(_typed_sheet(name, book.get_sheet_by_name(name).to_python(skip_empty_area=False)))


def _parquet(name: str, content: bytes) -> Sheet:
    """Read a Parquet file as a sheet. The index becomes the first columns, unless it only numbers the rows."""
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(io.BytesIO(content))
    check_bytes(8 * file.metadata.num_rows * file.metadata.num_columns)  # at 8 bytes for each number
    frame = file.read().to_pandas()
    frame = frame.reset_index(drop=frame.index.names == [None] and pd.api.types.is_integer_dtype(frame.index))
    header = [frame.columns.get_level_values(level) for level in range(frame.columns.nlevels)]
    return _typed_sheet(name, [*header, *frame.astype(object).to_numpy()])
