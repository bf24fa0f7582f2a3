"""Users' text: files as editors on any system save them, and names."""

import codecs
from collections.abc import Collection

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
UNREADABLE = "\ufffd"


def decode(content: bytes) -> str:
    """The text with plain line ends. Bytes of a legacy code page become UNREADABLE."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in content[:2]:
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    text = content.decode(encoding, errors="replace").lstrip("\ufeff").rstrip("\x1a\0")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def unused(name: str, taken: Collection[str]) -> str:
    """The name of a column, lengthened while a user's own has it."""
    while name in taken:
        name += "_"
    return name
