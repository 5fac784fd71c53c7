"""From a file's bytes to its text."""

import codecs
import re
from collections.abc import Callable
from pathlib import Path

from charset_normalizer import from_bytes

from genem._core.errors import InputError

Note = Callable[[str], None]
"""Tells the user what was assumed, or left out."""

MOST_BYTES = 50_000_000
MOST_LINES = 2_000_000

_MARKS = {  # that of UTF-32 begins as that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_FORMATS = {
    b"PK\x03\x04": "a workbook or another zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "compressed",
    b"PAR1\x15": "a Parquet file",
    b"\x93NUMPY": "a NumPy array",
}
_CODE_PAGES = [f"cp{page}" for page in (*range(1250, 1259), 874, 932, 949, 950)] + ["gb18030"]
_STRAY = re.compile("[\udc80-\udcff]")  # what "surrogateescape" makes of a byte


def read_text(path: Path, encoding: str | None, note: Note) -> str:
    """With every line ending in a plain line feed."""
    with path.open("rb") as file:
        raw = file.read(MOST_BYTES + 1)  # a pipe has no size to ask for
    if len(raw) > MOST_BYTES:
        raise too_large(f"{MOST_BYTES // 10**6} MB")
    for start, kind in _OTHER_FORMATS.items():
        if raw.startswith(start):
            raise InputError(f"It is {kind}. Save the table as CSV.")
    encoding = encoding or _marked(raw)
    try:
        text = raw.decode(encoding) if encoding else _unmarked(raw, note)
    except LookupError:
        raise InputError(f"{encoding!r} is no encoding. Try one such as cp1252.") from None
    except UnicodeDecodeError as error:
        line = raw[: error.start].decode(error.encoding, "replace").count("\n") + 1
        raise InputError(f"Line {line} is not in {encoding}. Name another --encoding.") from None
    if len(re.findall("[\x01-\x08\x0e-\x19]", text[:4096])) > len(text[:4096]) / 50:
        raise InputError("It is not text. Save the table as CSV, or name its --encoding.")
    # A NUL is padding, and Ctrl-Z is how DOS ends a file.
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\0", "")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if text.count("\n") > MOST_LINES:
        raise too_large(f"{MOST_LINES:,} lines")
    return text


def too_large(limit: str) -> InputError:
    return InputError(f"It is over the limit of {limit}. For more, call genem.fit from Python.")


def _marked(raw: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    head = raw[:4096]  # in UTF-16, half of each digit and separator is 0
    for encoding, high, low in (("utf-16-le", 1, 0), ("utf-16-be", 0, 1)):
        if head[high::2].count(0) > len(head) / 4 + head[low::2].count(0):
            return encoding
    return None


def _unmarked(raw: bytes, note: Note) -> str:
    """Numbers are the same in every code page, so a wrong guess can only garble words."""
    text = raw.decode("utf-8", "surrogateescape")
    if not (first := _STRAY.search(text)):
        return text
    line, near = text.count("\n", 0, first.start()) + 1, text[max(first.start() - 2**16, 0) :]
    near = near[: 2**17]
    if len(re.findall("[^\0-\x7f]", near)) >= 3 * len(_STRAY.findall(near)):
        note(f"Line {line} is not UTF-8, unlike others. Its odd bytes are read as cp1252.")
        return _STRAY.sub(lambda m: bytes([ord(m[0]) - 0xDC00]).decode("cp1252", "replace"), text)
    encoding = _code_page(near.encode("utf-8", "surrogateescape"))
    text = raw.decode(encoding, "replace")
    shown = text.split("\n", line)[line - 1][:60].strip()
    note(
        f"Line {line} is not UTF-8. In {encoding}, a guess, it reads {shown!r}. "
        "If that is wrong, name the --encoding."
    )
    return text


def _code_page(raw: bytes) -> str:
    cells = dict.fromkeys(c for c in re.split(rb'[\r\n\t,;"]', raw) if not c.isascii())
    words = b" ".join(cells)
    # A few accents among plain letters are too little for a detector, and mostly Western.
    if not re.search(rb"[\x80-\xff]{3}|([\x81-\x9f].){2}", words):
        return "cp1252"
    best = from_bytes(words, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"
