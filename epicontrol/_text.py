"""Text as people save and paste it: encodings and typographic signs."""

import codecs
import re
import unicodedata
import warnings
from pathlib import Path
from typing import Literal

from epicontrol._errors import EpicontrolWarning, ProblemError

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_SIGNS = str.maketrans(
    dict.fromkeys("−–—‐‑‒", "-")
    | dict.fromkeys("×·⋅∙∗", "*")
    | dict.fromkeys("÷∕⁄", "/")
    | dict.fromkeys("≤⩽", "<=")
    | dict.fromkeys("≥⩾", ">=")
    | dict.fromkeys("“”„", '"')
    | dict.fromkeys("‘’", "'")
    | dict.fromkeys("\u200b\u2060\ufeff\u00ad", "")
)
_SUPERSCRIPT = re.compile("[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_FRACTION = re.compile("[¼-¾⅐-⅞]")
_UTF16_ZEROS = 1 / 4  # of the bytes; Latin text in UTF-16 has one half, and in other encodings none
_MOST_ACCENTS = 100  # normalising sorts the accents on a letter, in quadratic time
_LONG_FOREIGN_RUN = re.compile(rf"(?<![^\0-\x7f])[^\0-\x7f]{{{_MOST_ACCENTS},}}")
_PILE_OF_ACCENTS = re.compile(rb"(?<![^\0])[^\0]{%d}" % _MOST_ACCENTS)


def read_bytes(path: Path, limit: int) -> bytes:
    if not path.is_file():
        raise ProblemError("this is a folder, not a file" if path.is_dir() else "no such file")
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise ProblemError(f"cannot be read: {error.strerror}") from None
    if len(data) > limit:
        raise ProblemError(f"the file is larger than the limit of {limit / 1e6:g} MB")
    return data


def decode(data: bytes, encoding: str | None = None) -> str:
    """Decode by `encoding`, else by the byte-order mark, else as UTF-16, UTF-8 or Windows-1252."""
    encoding = encoding or _marked_encoding(data)
    try:
        text = data.decode(encoding) if encoding else _unmarked(data)
    except LookupError:
        raise ProblemError(f"unknown encoding '{encoding}'") from None
    except UnicodeError:
        raise ProblemError(f"not {encoding} text; name its encoding with the option `encoding`") from None
    if "\0" in text:
        raise ProblemError("not a text file")
    return _normalized("NFC", _with_newlines(text.lstrip("\ufeff").rstrip("\x1a")))


def _with_newlines(text: str) -> str:
    if "\r\r\n" in text:  # from a file that was converted twice
        text = re.sub(r"(?<!\r)\r++\n", "\n", text)
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _normalized(form: Literal["NFC", "NFKC"], text: str) -> str:
    if text.isascii():
        return text
    for run in _LONG_FOREIGN_RUN.findall(text):
        if _PILE_OF_ACCENTS.search(bytes(map(unicodedata.combining, run))):
            raise ProblemError(f"not text: one letter carries {_MOST_ACCENTS} accents or more")
    return unicodedata.normalize(form, text)


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if data.count(0) > _UTF16_ZEROS * len(data):
        return "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    return None


def _unmarked(data: bytes) -> str:
    """UTF-8, with any byte that is not valid there read as Windows-1252."""
    text = data.decode("utf-8", "surrogateescape")
    if text.isascii():
        return text
    # Western text has its accents among plain letters; a whole word of such bytes is another alphabet.
    if re.search(r"[\udc80-\udcff]{4}|(?<![A-Za-z\udc80-\udcff])[\udce1-\udcf6\udcf8-\udcff](?![A-Za-z])", text):
        message = "a file was read as Windows-1252, but may be in another code page; set the option `encoding`"
        warnings.warn(message, EpicontrolWarning, stacklevel=2)
    return text.translate(_WESTERN)


def plain(text: str) -> str:
    """Spell the signs of typeset mathematics the keyboard way: `β×10⁻³` becomes `β*10^(-3)`."""
    if text.isascii():
        return text
    text = _SUPERSCRIPT.sub(r"^(\g<0>)", text)
    text = _FRACTION.sub(r"(\g<0>)", text)
    return _normalized("NFKC", text).translate(_SIGNS)
