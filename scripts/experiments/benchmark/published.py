"""The published table of every filter: its stored rows, and the page that is made from them."""

import json
from itertools import groupby
from pathlib import Path

from scorefilter.errors import InputError
from scorefilter.io.text import markdown_table as markdown
from scorefilter.storage.atomic import replacing

FORMAT_VERSION = 1
HEADER = [
    *("Benchmark", "Filter", "Samples", "Seeds"),
    *("RMSE", "CRPS", "Spread / RMSE", "In mean squares", "Forecasts a step", "Relative time"),
]
OPENING = """# Every result

`python scripts/benchmark.py accuracy --only ROWS --publish docs` writes this page from
`results.json`. [Benchmarks](benchmarks.md#how-to-read-the-tables) explains the columns.
"""


def read(folder: Path) -> list[list[str]]:
    """Return the rows that are stored in a folder, if any."""
    path = folder / "results.json"
    if not path.exists():
        return []
    stored = json.loads(path.read_text(encoding="utf-8"))
    if stored.get("format_version") != FORMAT_VERSION:
        raise InputError(f"{path} is not a table of this release. Publish to another folder.")
    return stored["rows"]


def page(lines: list[list[str]]) -> str:
    """Return the page, with a table for each benchmark."""
    tables = (
        f"## {name}\n\n{markdown(HEADER[1:], [line[1:] for line in own])}"
        for name, own in groupby(lines, lambda line: line[0])
    )
    return "\n".join([OPENING, *tables])


def publish(lines: list[list[str]], folder: Path) -> None:
    """Store these rows in place of those of the same benchmark and filter, and write the page."""
    merged = sorted({tuple(line[:2]): line for line in [*read(folder), *lines]}.values())
    rows = ",\n".join(json.dumps(line, ensure_ascii=False) for line in merged)
    stored = f'{{"format_version": {FORMAT_VERSION}, "rows": [\n{rows}\n]}}\n'
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in (("results.json", stored), ("results.md", page(merged))):
        with replacing(folder / name) as partial:
            partial.write_text(text, encoding="utf-8")
