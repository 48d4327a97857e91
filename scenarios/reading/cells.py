"""Any table file as a grid of cells. Errors here name the line; callers add the file."""

import csv
import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import MAX_FILE_BYTES, MAX_RETURNS, InputError, nearest
from .text import check_bytes, decode, read_bytes

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"  # how they start


@dataclass(frozen=True)
class Sheet:
    name: str  # of the worksheet, or of the file
    cells: np.ndarray  # (rows, columns) of stripped text, or floats where the file has types
    lines: np.ndarray  # (rows,) where each stands in the file; empty rows are left out
    separator: str = ","

    def text(self, rows: Any, columns: Any) -> list[str]:
        """Part of a row or of a column, as text."""
        return [c if isinstance(c, str) else f"{c:.15g}" for c in self.cells[rows, columns]]


def read_sheets(path: Path, wanted: str | None = None, encoding: str | None = None) -> list[Sheet]:
    """The sheets that are not empty, or the one `wanted`. The kind of file is told from its content, not its name."""
    content = read_bytes(path)
    if content.startswith((_ZIP, _OLD_EXCEL, b"PAR1")):
        try:
            sheets = [_parquet(path.stem, content)] if content.startswith(b"PAR1") else _workbook(content)
        except InputError:
            raise
        except Exception as error:  # the libraries raise many kinds on a damaged file
            fault = f"not a sound workbook or Parquet file ({error})"
            raise InputError(f"{fault}; save it again, without a password") from error
    else:
        sheets = [_delimited(path.stem, decode(content, encoding))]
    if wanted is not None and content.startswith((_ZIP, _OLD_EXCEL)):
        if wanted not in (names := [sheet.name for sheet in sheets]):
            raise InputError(f"there is no sheet '{wanted}'; {nearest(wanted, names)}")
        sheets = [sheets[names.index(wanted)]]
    if not (sheets := [sheet for sheet in sheets if sheet.cells.size]):
        raise InputError("the file is empty; export it again")
    return sheets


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
        return value.isoformat().removesuffix("T00:00:00")  # as a text file would have it
    return float(value) if isinstance(value, int | float) else str(value).strip()


def _workbook(content: bytes) -> list[Sheet]:
    members = zipfile.ZipFile(io.BytesIO(content)).infolist() if content.startswith(_ZIP) else []
    check_bytes(sum(member.file_size for member in members), 5 * MAX_FILE_BYTES)
    pages = _xlsx if _is_plain_xlsx(content, members) else _other_workbook
    with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which we do not read
        sheets = [_sheet(name, enumerate(([*map(_typed, row)] for row in rows), 1)) for name, rows in pages(content)]
    return [_split_lines(sheet) if sheet.cells.shape[1] == 1 else sheet for sheet in sheets]


def _is_plain_xlsx(content: bytes, members: list[zipfile.ZipInfo]) -> bool:
    """In a workbook that was saved as Strict Open XML, openpyxl finds no sheets."""
    if not any(member.filename == "xl/workbook.xml" for member in members):
        return False
    return b"purl.oclc.org/ooxml/spreadsheetml" not in zipfile.ZipFile(io.BytesIO(content)).read("xl/workbook.xml")


def _xlsx(content: bytes) -> Iterator[tuple[str, Iterable[Sequence[Any]]]]:
    """Calamine would hide the errors of formulas, such as #NAME?, which tell why a sheet has no values."""
    import openpyxl

    for page in openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True).worksheets:
        page.reset_dimensions()  # some writers state them wrongly
        yield page.title, page.iter_rows(values_only=True)


def _other_workbook(content: bytes) -> Iterator[tuple[str, Iterable[Sequence[Any]]]]:
    """Read xls, ods or Strict Open XML."""
    from python_calamine import CalamineWorkbook

    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    for name in book.sheet_names:
        yield name, book.get_sheet_by_name(name).to_python(skip_empty_area=False)


def _parquet(name: str, content: bytes) -> Sheet:
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(io.BytesIO(content))
    check_bytes(8 * file.metadata.num_rows * file.metadata.num_columns)
    frame = file.read().to_pandas()
    counted = frame.index.names == [None] and pd.api.types.is_integer_dtype(frame.index)
    frame = frame.reset_index(drop=counted)
    header = [frame.columns.get_level_values(level) for level in range(frame.columns.nlevels)]
    rows = ([_typed(value) for value in row] for row in [*header, *frame.astype(object).to_numpy()])
    return _sheet(name, enumerate(rows, 1))
