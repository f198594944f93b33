"""The encoding of a text file, and the characters that word processors and spreadsheets slip in."""

import codecs
import re
import unicodedata

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UNDECODED = re.compile("[\udc80-\udcff]")
# The Western and Central European, Cyrillic, Greek and Turkish code pages agree on these three.
_COMMON = {0xDCA0: " ", 0xDCB0: "°", 0xDCB5: "µ"} | {0xA0: " ", 0xFEFF: "", 0x200B: "", 0xFF08: "(", 0xFF09: ")"}


def encoding_of(start: bytes) -> str:
    """By the byte-order mark, or by where the zero bytes lie. Anything else is taken as UTF-8."""
    if marked := next((name for mark, name in _MARKS if start.startswith(mark)), None):
        return marked
    even, odd = start[:64:2], start[1:64:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 > odd.count(0) else "utf-8-sig"


def is_undecoded(text: str) -> bool:
    """Whether text that was decoded with `surrogateescape` holds bytes of an unknown code page."""
    return _UNDECODED.search(text) is not None


def tidy(cell: str) -> str:
    return (cell if cell.isascii() else unicodedata.normalize("NFC", cell.translate(_COMMON))).strip().rstrip("\0")


def unquoted(cell: str) -> str:
    """Without the quote that keeps a spreadsheet from running a cell, or the ="007" that keeps its zeros."""
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1]
    return cell[1:] if re.match(r"'+[=+\-@\t\r]", cell) else cell
