"""The one place where a user's text file becomes a string."""

from __future__ import annotations

import codecs
import os
import re
from collections.abc import Iterable
from contextlib import suppress
from itertools import islice

from gefunc_py.errors import GefuncError

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"),
    *("cp850", "cp437", "cp852", "cp866", "mac_roman", "iso8859_15", "iso8859_2", "koi8_r"),
    *("cp932", "gbk", "cp949", "cp950"),
)
MAX_BYTES = 500_000_000
_SAMPLE = 200
ZIP_MARK, COMPOUND_MARK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_NOT_TEXT = {
    ZIP_MARK: "a workbook or an archive",
    COMPOUND_MARK: "an Excel workbook",
    b"\x1f\x8b": "compressed",
}
GDX_MARK = b"{\x07GAMSGDX"  # within the first bytes

files_read: set[str] = set()  # the inputs of this process, which results must not replace


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    try:
        if (size := os.path.getsize(path)) > MAX_BYTES:
            raise GefuncError(
                f"{path} has {size / 1e6:,.0f} MB, and the limit is {MAX_BYTES // 10**6} MB. Keep only the "
                "data that the module needs."
            )
        with open(path, "rb") as file:
            raw = file.read(MAX_BYTES + 1)  # A pipe has no size.
    except OSError as error:
        locked = isinstance(error, PermissionError) and not os.path.isdir(path)
        advice = " If it is open in another program, such as Excel, close it there." * locked
        raise GefuncError(f"Cannot read {path}: {error.strerror}.{advice}") from error
    if len(raw) > MAX_BYTES:
        raise GefuncError(f"{path} is longer than the limit of {MAX_BYTES // 10**6} MB.")
    files_read.add(os.path.realpath(path))
    return raw


def decode(path: str | os.PathLike[str], expected: Iterable[str] = ()) -> str:
    return as_text(read_bytes(path), path, expected)


def as_text(raw: bytes, path: str | os.PathLike[str], expected: Iterable[str] = ()) -> str:
    """Return the text of a file, with no byte-order mark and with `\\n` for every line end.

    Bytes cannot show which legacy code page they are in. It is taken to be the one in which most of the
    `expected` words appear, and otherwise Windows-1252.
    """
    for start, kind in _NOT_TEXT.items():
        if raw.startswith(start):
            raise GefuncError(f"{path} is {kind}, not text. Save it as CSV or plain text.")
    if GDX_MARK in raw[:32]:
        raise GefuncError(f"{path} is a GDX file, not text.")
    wide = next((name for mark, name in _MARKS if raw.startswith(mark)), None) or _unmarked_wide(raw)
    try:
        text = raw.decode(wide or "utf-8")
    except UnicodeDecodeError as error:
        if wide:
            raise GefuncError(f"{path} is cut short, or is not text. Save it again as UTF-8.") from error
        text = _legacy(raw.removeprefix(codecs.BOM_UTF8), expected)
    if "\0" in text:
        raise GefuncError(f"{path} holds NUL bytes, so it is not text. Save it as CSV or plain text.")
    # Files that were joined have marks inside, and DOS tools end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _unmarked_wide(raw: bytes) -> str | None:
    """Recognise UTF-16 with no mark: its digits and separators have a zero byte, always on one side."""
    even, odd = raw[0:4096:2].count(0), raw[1:4096:2].count(0)
    if 8 * max(even, odd) <= len(raw[:4096]):
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _legacy(raw: bytes, expected: Iterable[str]) -> str:
    words = {word.lower() for word in expected if not word.isascii()}
    telling = b"\n".join(islice((line for line in raw.splitlines() if not line.isascii()), _SAMPLE))
    some = sorted(words)[:_SAMPLE]  # for words that hold a separator, or are not whole cells

    def found_in(page: str) -> int:
        text = telling.decode(page, errors="replace").lower()
        cells = {cell.strip() for cell in re.split("[,;|\t\n\"']", text)}
        return len((words & cells).union(word for word in some if word in text))

    for page in sorted(CODE_PAGES, key=found_in, reverse=True) if words else CODE_PAGES[:1]:
        with suppress(UnicodeDecodeError):
            return raw.decode(page)
    return raw.decode("latin-1")
