"""Numbers as people write them."""

import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations

import numpy as np

from ..errors import InputError, some_of, warn
from .cells import Sheet

_MISSING = re.compile(r"[-–—.?]*|n[/.]?[ad]\.?|nan|null|none|#n/?[av].*|k\.a\.", re.IGNORECASE)
_DECORATION = re.compile(r"[\s'’$€£¥₹₽円元%]|^(?:[A-Z]{3}|R\$|US\$|kr\.?)|(?:[A-Z]{3}|kr\.?|zł|lei|p|руб\.?)$")
_FULL_WIDTH = str.maketrans("．，－＋％￥", ".,-+%¥")  # as typed in Chinese and Japanese; float() reads such digits
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234: either a thousand and more, or one and a bit
_NUMBER = {
    mark: re.compile(rf"[-+]?(\d*|\d{{1,3}}(\{other}\d{{2,3}})*\{other}\d{{3}})(\{mark}\d*)?([eE][-+]?\d+)?")
    for mark, other in (".,", ",.")
}
_DOLLARS = "USD CAD AUD NZD HKD SGD TWD MXN BRL CLP ARS COP"
_OTHERS = "EUR GBP GBX JPY CNY CNH CHF SEK NOK DKK PLN CZK HUF RON RUB RUR TRY INR KRW ZAR ILS THB IDR MYR SAR AED"
CODES = frozenset(f"{_DOLLARS} {_OTHERS}".split())
_SIGNS = {"$": _DOLLARS, "€": "EUR", "£": "GBP", "¥": "JPY CNY", "￥": "JPY CNY", "₹": "INR", "₽": "RUB"}
_SAME = {"GBX": "GBP", "CNH": "CNY", "RUR": "RUB"}
_MARK = re.compile(rf"[{''.join(_SIGNS)}]|(?<![A-Za-z])(?:GBp|{'|'.join(sorted(CODES))})(?![A-Za-z])")
PENCE = "GBX"


def read_numbers(
    sheet: Sheet, rows: np.ndarray, columns: Sequence[int], names: Sequence[str], decimal: str | None = None
) -> np.ndarray:
    """(rows, columns), NaN where missing. A number with a percent sign comes back as a fraction."""
    block = sheet.cells[rows][:, list(columns)]
    mark = decimal or decimal_mark(sheet, rows, block)
    values = np.empty(block.shape)
    for column, name in enumerate(names):
        try:
            values[:, column] = block[:, column].astype(float)
            if mark == "." and not np.isinf(values[:, column]).any():
                continue
        except ValueError:
            pass
        for row, cell in enumerate(block[:, column]):
            try:
                values[row, column] = _number(cell, mark)
            except ValueError:
                place = f"line {sheet.lines[rows[row]]}, column '{name}'"
                raise InputError(f"{place}: '{cell[:40]}' is not a number; correct it") from None
    return values


def looks_numeric(cell: str | float) -> bool:
    return not isinstance(cell, str) or bool(re.fullmatch(r"[-+]?[\d.,]*\d[\d.,]*([eE][-+]?\d+)?", _bare(cell)))


def without_remarks(sheet: Sheet, rows: np.ndarray, columns: dict[str, int]) -> dict[str, int]:
    """The named columns, less those that hold words and not one number."""

    def is_remark(cells: np.ndarray) -> bool:
        if any(map(looks_numeric, cells)):
            return False
        return any(not (_MISSING.fullmatch(cell) or cell.startswith("#")) for cell in cells)

    remarks = [name for name, column in columns.items() if is_remark(sheet.cells[rows, column])]
    if len(remarks) in (0, len(columns)):
        return columns
    warn(f"{sheet.name}: left out for holding text and no numbers: {some_of(remarks)}")
    return {name: column for name, column in columns.items() if name not in remarks}


def number_or_nan(cell: str | float, mark: str) -> float:
    try:
        return _number(cell, mark)
    except ValueError:
        return np.nan


def _bare(cell: str) -> str:
    bare = _DECORATION.sub("", cell.translate(_FULL_WIDTH)).replace("−", "-")
    return "-" + bare[1:-1] if bare.startswith("(") and bare.endswith(")") else bare


def _number(cell: str | float, mark: str) -> float:
    if not isinstance(cell, str):
        return cell
    if _MISSING.fullmatch(cell):
        return np.nan
    bare = _bare(cell)
    if not _NUMBER[mark].fullmatch(bare):
        raise ValueError(cell)
    value = float(bare.replace("," if mark == "." else ".", "").replace(",", "."))
    if np.isinf(value):
        raise ValueError(cell)
    return value / 100 if "%" in cell or "％" in cell else value


def decimal_mark(sheet: Sheet, rows: np.ndarray, block: np.ndarray) -> str:
    """From the first number that settles it: in the wanted columns, or else beside them."""
    doubtful = None
    for cells in (block, sheet.cells[rows]):
        for cell in cells.flat:
            if not (isinstance(cell, str) and ("." in cell or "," in cell) and looks_numeric(cell)):
                continue
            bare = _bare(cell)
            marks = re.findall("[.,]", bare)
            if _GROUPED.fullmatch(bare) and re.match(r"[-+(]?[$£]\d+,", cell):  # who writes so has a decimal point
                return "."
            if _GROUPED.fullmatch(bare):
                doubtful = doubtful or cell
            elif len(marks) == 1 or len(set(marks)) == 2:
                return marks[-1]
            elif re.search(r"[.,]\d{3}[.,]\d{3}$", bare):
                return "." if marks[0] == "," else ","
        if doubtful is None or ("." in doubtful and sheet.separator == ","):
            return "."
    raise InputError(
        f"'{doubtful}' may have a decimal mark or a thousands mark, and no other number settles it; "
        'set decimal = "." or "," under [market] (--decimal on the command line)'
    )


def marks_in(cells: Iterable[object]) -> set[str]:
    """The codes and signs of currencies."""
    texts = {cell for cell in cells if isinstance(cell, str)}
    return {PENCE if mark == "GBp" else mark for mark in _MARK.findall(" ".join(texts))}


def check_one_currency(marks: Mapping[str, set[str]], cure: str) -> None:
    """`marks` are by what they stand beside, such as an asset."""
    first_of = {mark: name for name, own in reversed(list(marks.items())) for mark in own}
    meanings = {mark: set(_SIGNS.get(mark, _SAME.get(mark, mark)).split()) for mark in sorted(first_of)}
    for one, other in combinations(meanings, 2):
        if meanings[one].isdisjoint(meanings[other]):
            raise InputError(
                f"{first_of[one]} is in {one} and {first_of[other]} in {other}, but all must be in one currency; {cure}"
            )
