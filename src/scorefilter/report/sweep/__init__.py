"""The report of a sweep: a self-contained page, tables, and figures in PNG and PDF."""

import base64
import math
from collections.abc import Sequence
from itertools import chain, product
from pathlib import Path

import jinja2

from scorefilter.report import style
from scorefilter.report.jobs import Job
from scorefilter.report.sweep.evidence import (
    COLUMNS,
    evidence_figures,
    feedback_rows,
    learning_figures,
)
from scorefilter.report.sweep.figures import all_figures
from scorefilter.report.sweep.groups import Sweep
from scorefilter.report.sweep.latex import write_latex
from scorefilter.report.sweep.maps import job_maps
from scorefilter.report.sweep.ranking import rankings
from scorefilter.report.sweep.table import learning_columns, page_columns, write_csv, write_rows
from scorefilter.verification.departures import RANKS

FIGURES = ("curves", "against_", "leads", "feedback", "learning")


def write_report(jobs: Sequence[Job], root: Path, out: Path) -> Path:
    """Write the report on the jobs found under `root` in `out`, and return the page's path."""
    sweep = Sweep.of(jobs)
    out.mkdir(parents=True, exist_ok=True)
    for stem, suffix in product(FIGURES, ("png", "pdf")):
        for stale in out.glob(f"{stem}*.{suffix}"):
            stale.unlink()
    write_csv(sweep, out / "table.csv")
    write_latex(sweep, out / "table.tex")
    ranked, observed = list(rankings(sweep)), feedback_rows(sweep)
    header = ["ranking", "score", "rank", "value", "difference", "low", "high", "significant"]
    places = [
        (place.group, [number, ranking.score, rank, *place[1:], place.significant])
        for number, ranking in enumerate(ranked, 1)
        for rank, place in enumerate(ranking.places, 1)
    ]
    write_rows(sweep, header, places, out / "ranking.csv")
    rows = [(group, [field, *numbers.values()]) for group, field, numbers in observed]
    write_rows(sweep, ["field", *COLUMNS, *RANKS], rows, out / "observations.csv")
    pictures = []
    figures = chain(evidence_figures(sweep), all_figures(sweep), learning_figures(sweep))
    for name, caption, figure in figures:
        data = base64.b64encode(style.save(figure, out / f"{name}.png").read_bytes()).decode()
        # The layout that the first drawing found is kept, which halves the time of the second.
        figure.set_layout_engine("none")
        style.save_pdf(figure, out / f"{name}.pdf")
        pictures.append({"caption": caption, "data": data, "width": figure.get_figwidth() * 105})
    maps, left_out = job_maps(sweep, root)

    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    templates.filters["number"] = _number
    page = templates.get_template("page.html").render(
        title="/".join(root.resolve().parts[-2:]),
        root=root,
        sweep=sweep,
        left=[job for job in jobs if job.status != "finished"],
        columns=page_columns(sweep),
        learning=learning_columns(sweep),
        rankings=ranked,
        observed=observed,
        statistics={
            name: title
            for name, title in COLUMNS.items()
            if any(abs(numbers[name]) > 0 for *_, numbers in observed)
        },
        pictures=pictures,
        maps=maps,
        maps_left_out=left_out,
    )
    (out / "index.html").write_text(page, encoding="utf-8", errors="replace")
    return out / "index.html"


def _number(x: float) -> str:
    return "–" if math.isnan(x) else f"{x:,.0f}" if 1e3 <= abs(x) < 1e9 else f"{x:.3g}"
