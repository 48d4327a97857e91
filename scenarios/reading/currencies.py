"""Telling whether a file shows more than one currency. All amounts must be in one."""

import re
from collections.abc import Iterable, Mapping
from itertools import combinations

from ..errors import InputError

_DOLLARS = "USD CAD AUD NZD HKD SGD TWD MXN BRL CLP ARS COP"
_OTHERS = "EUR GBP GBX JPY CNY CNH CHF SEK NOK DKK PLN CZK HUF RON RUB RUR TRY INR KRW ZAR ILS THB IDR MYR SAR AED"
CODES = frozenset(f"{_DOLLARS} {_OTHERS}".split())
_SIGNS = {"$": _DOLLARS, "€": "EUR", "£": "GBP", "¥": "JPY CNY", "￥": "JPY CNY", "₹": "INR", "₽": "RUB"}
_SAME = {"GBX": "GBP", "CNH": "CNY", "RUR": "RUB"}
_MARK = re.compile(rf"[{''.join(_SIGNS)}]|(?<![A-Za-z])(?:GBp|{'|'.join(sorted(CODES))})(?![A-Za-z])")
PENCE = "GBX"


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
