"""The figures and table of the paper's section 4, from stored results alone."""

from collections.abc import Sequence
from pathlib import Path

from experiments.paper.figures import all_figures
from experiments.paper.store import Store
from experiments.paper.table import markdown
from scorefilter.report import style


def write_paper(folder: Path, names: Sequence[str]) -> list[Path]:
    """Write the table, and each figure that has results, for the jobs `folder/jobs/NAME`."""
    store, table = Store(folder / "jobs", names), folder / "table.md"
    table.write_text(markdown(store), encoding="utf-8")
    drawn = (style.save(figure, folder / f"{name}.png", 110) for name, figure in all_figures(store))
    return [table, *drawn]
