"""Reading numbers as people write them: with either decimal mark, with thousands marks, and in a currency."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import combinations

import numpy as np

from ..errors import InputError, some_of, warn
from .cells import Sheet

_MISSING = re.compile(r"[-–—.?]*|n[/.]?[ad]\.?|nan|null|none|#n/?[av].*|k\.a\.", re.IGNORECASE)
_DECORATION = re.compile(r"[\s'’$€£¥₹₽円元%]|^(?:[A-Z]{3}|R\$|US\$|kr\.?)|(?:[A-Z]{3}|kr\.?|zł|lei|p|руб\.?)$")
_FULL_WIDTH = str.maketrans("．，－＋％￥", ".,-+%¥")  # as typed in Chinese and Japanese; float() reads such digits
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # the comma of 1,234 may mark thousands or decimals
_NUMBER = {  # the pattern of a valid number, by decimal mark
    mark: re.compile(rf"[-+]?(\d*|\d{{1,3}}(\{thousands}\d{{2,3}})*\{thousands}\d{{3}})(\{mark}\d*)?([eE][-+]?\d+)?")
    for mark, thousands in (".,", ",.")
}

PENCE = "GBX"
_DOLLARS = "USD CAD AUD NZD HKD SGD TWD MXN BRL CLP ARS COP"
_OTHERS = "EUR GBP GBX JPY CNY CNH CHF SEK NOK DKK PLN CZK HUF RON RUB RUR TRY INR KRW ZAR ILS THB IDR MYR SAR AED"
CURRENCY_CODES = frozenset(f"{_DOLLARS} {_OTHERS}".split())
_SIGNS = {"$": _DOLLARS, "€": "EUR", "£": "GBP", "¥": "JPY CNY", "￥": "JPY CNY", "₹": "INR", "₽": "RUB"}
_MEANINGS = _SIGNS | {"GBX": "GBP", "CNH": "CNY", "RUR": "RUB"}  # the currencies for which a mark may stand
_MARK = re.compile(rf"[{''.join(_SIGNS)}]|(?<![A-Za-z])(?:GBp|{'|'.join(sorted(CURRENCY_CODES))})(?![A-Za-z])")


def read_numbers(
    sheet: Sheet, rows: np.ndarray, columns: Sequence[int], names: Sequence[str], decimal: str | None = None
) -> np.ndarray:
    """Return some cells as numbers, (rows, columns), with NaN for a missing value. Refuse any other text.

    A number with a percent sign is returned as a fraction. `names` are the columns' names, for the error message.
    """
    block = sheet.cells[rows][:, list(columns)]
    mark = decimal or decimal_mark(sheet, rows, block)
    values = np.empty(block.shape)
    for column, name in enumerate(names):
        with suppress(ValueError):  # NumPy converts a column of plain numbers far faster than the loop below
            values[:, column] = block[:, column].astype(float)
            if mark == "." and not np.isinf(values[:, column]).any():
                continue
        for row, cell in enumerate(block[:, column]):
            values[row, column] = number = number_or_nan(cell, mark)
            if math.isnan(number) and isinstance(cell, str) and not _MISSING.fullmatch(cell):
                place = f"line {sheet.lines[rows[row]]}, column '{name}'"
                raise InputError(f"{place}: '{cell[:40]}' is not a number; correct it")
    return values


def number_or_nan(cell: str | float, mark: str) -> float:
    """Return a cell's number, read with `mark` as the decimal mark, or NaN if the cell does not hold a number."""
    if not isinstance(cell, str):
        return cell
    if not _MISSING.fullmatch(cell) and _NUMBER[mark].fullmatch(bare := _undecorated(cell)):
        with suppress(ValueError):  # the pattern also matches a sign without digits
            value = float(bare.replace("," if mark == "." else ".", "").replace(",", "."))
            if math.isfinite(value):
                return value / 100 if "%" in cell or "％" in cell else value
    return np.nan


def looks_numeric(cell: str | float) -> bool:
    """Return whether a cell holds a number, whichever decimal mark it has."""
    return not isinstance(cell, str) or bool(re.fullmatch(r"[-+]?[\d.,]*\d[\d.,]*([eE][-+]?\d+)?", _undecorated(cell)))


def _undecorated(cell: str) -> str:
    """Strip spaces, percent signs and currencies from a number, and turn an accountant's (12) into -12."""
    bare = _DECORATION.sub("", cell.translate(_FULL_WIDTH)).replace("−", "-")
    return "-" + bare[1:-1] if bare.startswith("(") and bare.endswith(")") else bare


def decimal_mark(sheet: Sheet, rows: np.ndarray, block: np.ndarray) -> str:
    """Return the decimal mark, "." or ",", of the cells in `block`, from the first number that settles the question.

    If the block's numbers are all ambiguous, the other cells of the same `rows` are searched too.
    """
    ambiguous = None
    for cells in (block, sheet.cells[rows]):
        for cell in cells.flat:
            if not (isinstance(cell, str) and ("." in cell or "," in cell) and looks_numeric(cell)):
                continue
            bare = _undecorated(cell)
            marks = re.findall("[.,]", bare)
            if _AMBIGUOUS.fullmatch(bare):
                if re.match(r"[-+(]?[$£]\d+,", cell):  # a leading $ or £ goes with a decimal point
                    return "."
                ambiguous = ambiguous or cell
            elif len(marks) == 1 or len(set(marks)) == 2:  # such as 12,5 or 1.234,5
                return marks[-1]
            elif re.search(r"[.,]\d{3}[.,]\d{3}$", bare):  # a mark that repeats separates thousands
                return "." if marks[0] == "," else ","
        if ambiguous is None or ("." in ambiguous and sheet.separator == ","):
            return "."
    raise InputError(
        f"'{ambiguous}' may have a decimal mark or a thousands mark, and no other number settles it; "
        'set decimal = "." or "," under [market] (--decimal on the command line)'
    )


def without_remarks(sheet: Sheet, rows: np.ndarray, columns: dict[str, int]) -> dict[str, int]:
    """Drop, with a warning, the named columns that hold words and no numbers. If all columns do, all are kept."""

    def is_remark(cells: np.ndarray) -> bool:
        has_numbers = any(map(looks_numeric, cells))
        return not has_numbers and any(not (_MISSING.fullmatch(cell) or cell.startswith("#")) for cell in cells)

    remarks = [name for name, column in columns.items() if is_remark(sheet.cells[rows, column])]
    if len(remarks) in (0, len(columns)):
        return columns
    warn(f"{sheet.name}: these columns were left out for holding text and no numbers: {some_of(remarks)}")
    return {name: column for name, column in columns.items() if name not in remarks}


def currency_marks(cells: Iterable[object]) -> set[str]:
    """Return the currency codes and signs, such as USD or €, that appear in some cells."""
    texts = {cell for cell in cells if isinstance(cell, str)}
    return {PENCE if mark == "GBp" else mark for mark in _MARK.findall(" ".join(texts))}


def check_one_currency(marks: Mapping[str, set[str]], cure: str) -> None:
    """Refuse currency marks that cannot all mean one currency. Each key of `marks` says where its marks were seen."""
    first_seen = {mark: place for place in reversed(list(marks)) for mark in marks[place]}
    for one, other in combinations(sorted(first_seen), 2):
        if set(_MEANINGS.get(one, one).split()).isdisjoint(_MEANINGS.get(other, other).split()):
            conflict = f"{first_seen[one]} is in {one} and {first_seen[other]} in {other}"
            raise InputError(f"{conflict}, but all must be in one currency; {cure}")
