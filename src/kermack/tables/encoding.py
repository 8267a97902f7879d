"""Detecting the encoding: a file's bytes as text, whatever program saved it."""

from __future__ import annotations

import codecs
import os
import re
import stat

from kermack.errors import DataError, LimitError, warn
from kermack.files import MemoryFile, PathLike
from kermack.tables.options import advice

SIZE_LIMIT = 100 * 2**20
_FIX = 'save it as UTF-8 (for a table of data you can instead name its encoding: encoding="cp1250" / --encoding cp1250)'
# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LATIN_PAGES = ("cp1252", "cp1250", "cp850", "mac_roman")
_OTHER_PAGES = ("cp1251", "cp1253", "cp1255", "cp1256", "koi8_r", "cp932", "gb18030", "cp949", "big5", "cp874")
_CONTROLS = re.compile(r"[\x00-\x08\x0e-\x1f\ud800-\udfff]")
_WORDS = re.compile(rb"[@-~\x80-\xff]+")
_STRAY = re.compile(r"[\udc80-\udcff]")
# What a wrong code page makes of a word: a sign among its letters, or an accented capital after a small letter.
_GARBLED = re.compile(r"[^\W\d][^\w’´·–—\xa0°][^\W\d]|[a-z][À-ÞŠŽŒŸ]|[ƒˆ¹³¼½¾‚„†‡‰‹›¤¦¨¯¸]")


def read_bytes(path: PathLike, limit: int = SIZE_LIMIT) -> bytes:
    """The whole of a file or pipe, of at most ``limit`` bytes."""
    if isinstance(path, MemoryFile):
        return path.content
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"Expected the path of a file, not a value of type {type(path).__name__}.")
    try:
        full = os.path.expanduser(path)
        if stat.S_ISDIR(os.stat(full).st_mode):
            raise DataError(f"Cannot read {path}: it is a folder. Give a file name.")
        with open(full, "rb") as file:
            data = file.read(limit + 1)
    except FileNotFoundError:
        fix = "Download it first." if "://" in str(path) else "Check its name and folder."
        raise DataError(f"Cannot read {path}: there is no such file. {fix}") from None
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot read {str(path)[:200]}: {getattr(error, 'strerror', None) or error}.") from error
    if len(data) > limit:
        raise LimitError(f"Cannot read {path}: it is larger than the limit of {limit:,} bytes. Give a smaller file.")
    return data


def read_text(path: PathLike, *, encoding: str | None = None, limit: int = SIZE_LIMIT) -> str:
    """A file's text, without a byte-order mark and with every line ending as a line feed.

    UTF-8, UTF-16 and UTF-32 are recognised. A legacy code page cannot be known for sure, so the likeliest is
    taken with a warning, unless ``encoding`` names it.
    """
    return decode(read_bytes(path, limit), str(path), encoding)


def decode(data: bytes, name: str, encoding: str | None = None) -> str:
    """The text of the file called ``name``. A byte-order mark outranks ``encoding``."""
    known = (
        next((codec for mark, codec in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
        or encoding
        or _unmarked_utf16(data)
    )
    try:
        text = data.decode(known or "utf-8")
    except UnicodeError as error:
        if known:
            fix = advice("encoding", f"Please {_FIX}.")
            raise DataError(f"Cannot read {name} as {known} text: {error}. {fix}") from error
        _refuse_binary(data.decode("latin-1").rstrip("\x1a"), name)
        text = _decode_legacy(data, name)
    except (LookupError, TypeError, ValueError):
        raise DataError(f"There is no text encoding {encoding!r}. Try utf-8, utf-16, cp1252 or cp1250.") from None
    # Joined files keep a mark at each join, and DOS programs end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a\x00")
    for ending in ("\r\r\n", "\r\n", "\r", "\x85", "\u2028", "\u2029"):
        text = text.replace(ending, "\n")
    _refuse_binary(text, name)
    return text


def _refuse_binary(text: str, name: str) -> None:
    if found := _CONTROLS.search(text):
        line = text.count("\n", 0, found.start()) + 1
        raise DataError(
            f"Cannot read {name}: it is not a text file (line {line} holds the control character {found[0]!a}). "
            "Unpack it if it is compressed, or save it as UTF-8 text."
        )


def _unmarked_utf16(data: bytes) -> str | None:
    """UTF-16 with no mark shows as a zero in every other byte of its digits and separators."""
    even, odd = data[:4000:2].count(0), data[1:4000:2].count(0)
    if max(even, odd) <= max(len(data[:4000]) / 10, 4 * min(even, odd)):
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _decode_legacy(data: bytes, name: str) -> str:
    """Text that is not UTF-8, in the likeliest code page, with a warning that shows a word of it."""
    words = list(dict.fromkeys(word for word in _WORDS.findall(data) if not word.isascii()))[:500]
    sample = b" ".join(words)
    escaped = sample.decode("utf-8", "surrogateescape")
    if len(re.findall(r"[\xa0-\xff]", escaped)) >= len(_STRAY.findall(escaped)):
        # Mostly UTF-8, with a few letters pasted in from a Windows file.
        page, escaped = "UTF-8 mixed with cp1252", data.decode("utf-8", "surrogateescape")
        text = _STRAY.sub(lambda found: bytes([ord(found[0]) - 0xDC00]).decode("cp1252", "replace"), escaped)
    else:
        page = _likeliest_page(data, sample)
        text = data.decode(page)
    example = re.search(r"\w{0,20}[^\x00-\x7f]\w{0,20}", text)
    fix = advice("encoding", f"If that is wrong, {_FIX}.")
    warn(f"{name} is not UTF-8, so it was read as {page}, giving {example and example[0]!r}. {fix}")
    return text


def _likeliest_page(data: bytes, sample: bytes) -> str:
    # charset-normalizer is poor on a few accents among digits, so it judges only the other scripts.
    others = [page for page in _OTHER_PAGES if _fits(data, page)]
    if others and re.search(rb"[\x80-\xff]{4}|(?:[\x81-\x9f].){3}", sample):
        from charset_normalizer import from_bytes

        if best := from_bytes(sample, cp_isolation=others).best():
            return best.encoding
    latin = [page for page in _LATIN_PAGES if _fits(data, page)]
    return min(latin, key=lambda page: len(_GARBLED.findall(sample.decode(page))))


def _fits(data: bytes, page: str) -> bool:
    try:
        data.decode(page)
    except UnicodeError:
        return False
    return True
