"""Users' text: files as editors on any system save them, and names."""

import io
import json
from collections.abc import Collection

UNREADABLE = "\ufffd"


def decode(content: bytes) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, and turn all line ends into plain ones.

    A legacy code page is never guessed: each of its bytes beyond ASCII becomes UNREADABLE.
    """
    return io.TextIOWrapper(io.BytesIO(content), json.detect_encoding(content), "replace").read()


def unused(name: str, taken: Collection[str]) -> str:
    """Append underscores to the name of a column until it differs from the names that are taken."""
    while name in taken:
        name += "_"
    return name
