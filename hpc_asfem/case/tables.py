"""Tables of times and values, as spreadsheets and loggers save them."""

import csv
import re
from pathlib import Path
from typing import Any

from hpc_asfem.errors import InputError, suggest
from hpc_asfem.text import decode

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def read_series(key: str, path: Path, column: Any) -> tuple[list[float], list[float]]:
    """The first column, and the one with this heading or number; by default the only other."""
    try:
        text = decode(path.read_bytes())
    except OSError as error:
        raise InputError(f"{key}: cannot read {path} ({error.strerror}). Check its name.") from None
    rows = _rows(text)
    first = next((i for i, (_, row) in enumerate(rows) if _NUMBER.fullmatch(row[0])), None)
    if first is None:
        raise InputError(
            f"{key}: no row of {path.name} starts with a number. Put the times first, as numbers."
        )
    width = max(len(row) for _, row in rows[first:])
    if width < 2:
        raise InputError(f"{key}: {path.name} has one column of numbers. Give times and values.")
    # Below the headings, a row with numbers in it is data, even if its time is no number.
    while first > 1 and any(map(_NUMBER.fullmatch, rows[first - 1][1])):
        first -= 1
    headings = next((row for _, row in rows[:first] if len(row) == width), [])
    place = _place(key, column, headings, width)
    times, values = [], []
    for line, row in rows[first:]:
        cells = [row[0], row[place] if place < len(row) else ""]
        if not all(_NUMBER.fullmatch(cell) for cell in cells):
            raise InputError(
                f"{key}: line {line} of {path.name} has {cells[0]!r:.30} and {cells[1]!r:.30}. "
                "Give a time and a value as plain numbers, or remove the line."
            )
        times.append(float(cells[0]))
        values.append(float(cells[1]))
    return times, values


def _rows(text: str) -> list[tuple[int, list[str]]]:
    """With their lines' numbers. Where commas do not separate, they are decimal points."""
    lines = [
        (number, line)
        for number, line in enumerate(text.splitlines(), 1)
        if line.strip(' \t,;"') and not line.lstrip().startswith(("#", "sep="))
    ]
    last = lines[-1][1].strip() if lines else ""
    mark = next((mark for mark in ";\t," if mark in last), None)
    rows = []
    for number, line in lines:
        cells = (
            next(csv.reader([line], delimiter=mark, skipinitialspace=True))
            if mark
            else line.split()
        )
        cells = [cell.strip().replace("−", "-") for cell in cells]
        cells = [
            re.sub(r"^([-+]?\d*),(\d)", r"\1.\2", cell) if mark != "," else cell for cell in cells
        ]
        while not cells[-1]:
            cells.pop()
        rows.append((number, cells))
    return rows


def _place(key: str, column: Any, headings: list[str], width: int) -> int:
    if column is None and width == 2:
        return 1
    if column in headings[1:]:
        return headings.index(column, 1)
    if type(column) is int and 1 <= column < width:
        return column
    raise InputError(
        f"{key}.column: the table has {width - 1} columns after the times. Give one by its "
        f"heading, or by its number from 1. {suggest(column, headings[1:]) if headings else ''}"
    )
