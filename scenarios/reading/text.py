"""Reading a file's bytes, and decoding them as text in whichever encoding the file was saved."""

import codecs
import re
import unicodedata
from contextlib import suppress
from pathlib import Path

from ..errors import MAX_FILE_BYTES, InputError, warn
from .words import KEYWORDS, fold

_EASTERN = ("cp1251", "cp932", "gb18030", "big5", "koi8-r")  # the usual encodings of Russian, Japanese and Chinese
# The pattern of a plausible name in each encoding, for files without a known heading. The strictest comes first.
_NAMES = {"cp1251": r"[А-ЯЁ]*[а-яё]*(?:[А-ЯЁ][а-яё]+)?", "cp932": r"[\u3000-\u30ff\u4e00-\u9fff]+", "gb2312": r"\w+"}
_NOT_UTF8 = re.compile("[\udc80-\udcff]+")  # how the "surrogateescape" handler keeps bytes that are not UTF-8
_SAMPLE = 20_000  # bytes or characters, from which an encoding is guessed


def read_bytes(path: Path) -> bytes:
    """Return a file's content. Refuse a file that is too large or cannot be read."""
    try:
        with path.open("rb") as file:
            check_bytes(path.stat().st_size)
            return file.read(MAX_FILE_BYTES)
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}); check the path") from error


def check_bytes(size: int, limit: int = MAX_FILE_BYTES) -> None:
    """Refuse a size in bytes that is above the limit."""
    if size > limit:
        raise InputError(f"{size / 1e6:,.0f} MB exceed the limit of {limit / 1e6:,.0f} MB; export less")


def decode(content: bytes, encoding: str | None = None) -> str:
    """Return a file's content as text with Unix line ends. The encoding is guessed if none is stated."""
    try:
        text = content.decode(encoding) if encoding else _decode_by_guessing(content)
    except UnicodeError as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(f"line {line} is not in the encoding {encoding}; name another, or none") from None
    text = unicodedata.normalize("NFC", text).lstrip("\ufeff").rstrip("\0\x1a")  # marks of a file's start and end
    if "\0" in text:
        raise InputError("this is not text, a workbook or Parquet; save it as one of those")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _decode_by_guessing(content: bytes) -> str:
    """Decode bytes as Unicode if they allow that, and otherwise in a legacy encoding."""
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return content.decode("utf-32", "replace")
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", "replace")
    if b"\0" in content[:2]:  # UTF-16 without a byte order mark
        return content.decode("utf-16-le" if content[0] else "utf-16-be", "replace")
    text = content.decode("utf-8", "surrogateescape")
    return _decode_legacy(content, text) if _NOT_UTF8.search(text) else text


def _decode_legacy(content: bytes, as_utf8: str) -> str:
    """Decode bytes in an Eastern encoding that reveals a known heading or plausible names, or else as Western text.

    `as_utf8` is the same content decoded as UTF-8, with the invalid bytes escaped.
    """
    for encoding in _EASTERN:
        cells = map(fold, re.split(r'[,;\t|"\r\n]+', content[:_SAMPLE].decode(encoding, "replace")))
        if any(not cell.isascii() and cell in KEYWORDS for cell in cells):
            return content.decode(encoding, "replace")
    # Only the invalid bytes are decoded again, since a Western file may have some lines in UTF-8.
    western = _NOT_UTF8.sub(lambda run: run[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace"), as_utf8)
    invalid_words = " ".join(filter(_NOT_UTF8.search, re.findall(r"[^\s,;]+", as_utf8[:_SAMPLE])))
    invalid_bytes = invalid_words.encode("utf-8", "surrogateescape")
    if not (garbled := re.search(rb"(?:[\x81-\x9f][\x40-\xfc]){3,}|[\x80-\xff]{4,}", invalid_bytes)):
        return western  # the pattern finds more accented letters in a row than any Western word has
    encoding = next((encoding for encoding in _NAMES if _has_plausible_names(content, encoding)), "cp1252")
    name = garbled[0].decode(encoding, "ignore")[:20]
    warn(f"a file's encoding was guessed to be {encoding}; if '{name}' is garbled, set encoding, or save it as UTF-8")
    return western if encoding == "cp1252" else content.decode(encoding)


def _has_plausible_names(content: bytes, encoding: str) -> bool:
    """Return whether the content is valid in an encoding, and all its non-ASCII words then look like names."""
    with suppress(UnicodeError):
        words = re.findall(r"[^\x00-\x7f]+", content.decode(encoding)[:_SAMPLE])
        return all(re.fullmatch(_NAMES[encoding], word) for word in words)
    return False
