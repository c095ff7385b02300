"""Which encoding a text file has: the one that it marks, the one given, or a safe guess."""

import codecs
import re
from typing import Any

from riskset.pipelines.errors import OptionError

UNITS = {"utf-16-le": "<u2", "utf-16-be": ">u2", "utf-32-le": "<u4", "utf-32-be": ">u4"}
GIVE_ENCODING = 'Give `encoding`, such as "cp1250", "cp1251" or "cp932", or save the file as UTF-8.'
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_PLAIN = 'time,"a";\t|\r\n09'
_WORD = re.compile(r"[A-Za-z\udc80-\udcff]+")
_HIGH = re.compile(r"[\udc80-\udcff]")
_HIGH_PAIR = re.compile(r"[\udc80-\udcff]{2}")


def _as_windows(error: Any) -> tuple[str, int]:
    byte = error.object[error.start : error.start + 1]
    return byte.decode("cp1252", "ignore") or byte.decode("latin-1"), error.start + 1


# Byte by byte, so that a file pasted together from both encodings is read rightly too.
codecs.register_error("riskset.cp1252", _as_windows)


def checked_encoding(encoding: Any) -> str:
    """Python's own name for an `encoding` in which a file can be cut at its line ends."""
    try:
        name = codecs.lookup(encoding).name.removesuffix("-sig")
        wide = name.startswith(("utf-16", "utf-32"))
        shifts = name.startswith(("iso2022", "hz", "utf-7"))
        if wide or (not shifts and _PLAIN.encode(name) == _PLAIN.encode()):
            return name
    except (LookupError, TypeError, ValueError):
        pass
    raise OptionError(
        '`encoding` must name UTF-8, UTF-16, UTF-32 or a code page, such as "cp1251" or "cp932",'
        f" not {encoding!r}."
    )


def find_encoding(head: bytes, given: str | None) -> tuple[bytes, str]:
    """The byte-order mark of a file that starts with `head`, and its encoding."""
    if mark := next((mark for mark in _MARKS if head.startswith(mark)), b""):
        return mark, _MARKS[mark]
    name = given and checked_encoding(given)
    if name in ("utf-16", "utf-32"):
        return b"", name + ("-be" if head.startswith(b"\0") else "-le")
    even, odd = head[:400:2].count(0), head[1:400:2].count(0)
    if not name and max(even, odd) > len(head[:400]) / 4 > 4 * min(even, odd):
        return b"", "utf-16-le" if odd > even else "utf-16-be"
    return b"", name or "utf-8"


def not_utf8(data: bytes) -> bytes:
    """A sample of `data` from where it stops being UTF-8, if it does."""
    try:
        if not data.isascii():
            data.decode()
    except UnicodeDecodeError as error:
        return data[max(error.start - 20, 0) : error.start + 2**16]
    return b""


def looks_western(sample: bytes) -> bool:
    """Whether the bytes that are not UTF-8 stand among plain letters, as accents do."""
    western = other = 0
    for word in _WORD.findall(sample.decode(errors="surrogateescape")):
        high = len(_HIGH.findall(word))
        if 2 * high > len(word) and _HIGH_PAIR.search(word):
            other += high
        else:
            western += high
    return western >= other
