"""Text that stays text in a spreadsheet's cell or a Markdown table."""

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress


def inert(text: str) -> str:
    """Return text that a spreadsheet will not run as a formula. A number is left as it is."""
    with suppress(ValueError):
        if math.isfinite(float(text)):
            return text
    risky = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return f"'{text}" if risky else text


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return a Markdown table, each of whose lines ends with a line break."""
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(map(_cell, line))} |\n" for line in lines)


def _cell(value: object) -> str:
    return " ".join(str(value).splitlines()).replace("|", r"\|")
