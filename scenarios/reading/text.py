"""A file's bytes as text, in whichever encoding it was saved."""

import codecs
import re
import unicodedata
from pathlib import Path

from ..errors import MAX_FILE_BYTES, InputError, warn
from .words import KEYWORDS, fold

_EASTERN = ("cp1251", "cp932", "gb18030", "big5", "koi8-r")  # of Russian, Japanese and Chinese Windows, and older ones
# What names look like in each, where no known heading settles it. The narrowest comes first.
_NAMES = {"cp1251": r"[А-ЯЁ]*[а-яё]*(?:[А-ЯЁ][а-яё]+)?", "cp932": r"[\u3000-\u30ff\u4e00-\u9fff]+", "gb2312": r"\w+"}
_SAMPLE = 20_000  # bytes


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            check_bytes(path.stat().st_size)
            return file.read(MAX_FILE_BYTES)
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}); check the path") from error


def check_bytes(size: int, limit: int = MAX_FILE_BYTES) -> None:
    if size > limit:
        raise InputError(f"{size / 1e6:,.0f} MB exceed the limit of {limit / 1e6:,.0f} MB; export less")


def decode(content: bytes, encoding: str | None = None) -> str:
    """With plain line ends."""
    try:
        text = content.decode(encoding) if encoding else _guessed(content)
    except UnicodeError as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(f"line {line} is not in the encoding {encoding}; name another, or none") from None
    text = unicodedata.normalize("NFC", text).lstrip("\ufeff").rstrip("\0\x1a")
    if "\0" in text:
        raise InputError("this is not text, a workbook or Parquet; save it as one of those")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _guessed(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return content.decode("utf-32", "replace")
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", "replace")
    if b"\0" in content[:2]:
        return content.decode("utf-16-le" if content[0] else "utf-16-be", "replace")
    text = content.decode("utf-8", "surrogateescape")
    if not re.search("[\udc80-\udcff]", text):
        return text
    if encoding := next((own for own in _EASTERN if _has_a_known_heading(content, own)), None):
        return content.decode(encoding, "replace")
    western = re.sub("[\udc80-\udcff]+", _as_western, text)  # lines of UTF-8 among them stay
    if not (garbled := re.search(rb"(?:[\x81-\x9f][\x40-\xfc]){3,}|[\x80-\xff]{4,}", _not_utf8(text))):
        return western  # no Western word has so many accents in a row
    encoding = next((own for own in _NAMES if _has_plausible_names(content, own)), "cp1252")
    name = garbled[0].decode(encoding, "ignore")[:20]
    warn(f"a file's encoding was guessed to be {encoding}; if '{name}' is garbled, set encoding, or save it as UTF-8")
    return western if encoding == "cp1252" else content.decode(encoding)


def _as_western(undecoded: re.Match[str]) -> str:
    return undecoded[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace")


def _not_utf8(text: str) -> bytes:
    """The words that have bytes which are no UTF-8."""
    words = re.findall(r"[^\s,;]+", text[:_SAMPLE])
    return " ".join(word for word in words if re.search("[\udc80-\udcff]", word)).encode("utf-8", "surrogateescape")


def _has_a_known_heading(content: bytes, encoding: str) -> bool:
    cells = map(fold, re.split(r'[,;\t|"\r\n]+', content[:_SAMPLE].decode(encoding, "replace")))
    return any(not cell.isascii() and cell in KEYWORDS for cell in cells)


def _has_plausible_names(content: bytes, encoding: str) -> bool:
    try:
        text = content.decode(encoding)
    except UnicodeError:
        return False
    return all(re.fullmatch(_NAMES[encoding], word) for word in re.findall(r"[^\x00-\x7f]+", text[:_SAMPLE]))
