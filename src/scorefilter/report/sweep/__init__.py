"""The report of a sweep: a self-contained page, a table and figures."""

import base64
from collections.abc import Sequence
from pathlib import Path

import jinja2

from scorefilter.report import style
from scorefilter.report.jobs import Job
from scorefilter.report.sweep.figures import all_figures
from scorefilter.report.sweep.groups import Sweep
from scorefilter.report.sweep.maps import job_maps
from scorefilter.report.sweep.table import page_columns, write_csv


def write_report(jobs: Sequence[Job], root: Path, out: Path) -> Path:
    """Write the report on the jobs found under `root` in `out`, and return the page's path."""
    sweep = Sweep.of(jobs)
    out.mkdir(parents=True, exist_ok=True)
    for pattern in ("curves*.png", "against_*.png"):
        for stale in out.glob(pattern):
            stale.unlink()
    write_csv(sweep, out / "table.csv")
    pictures = []
    for name, caption, figure in all_figures(sweep):
        data = base64.b64encode(style.save(figure, out / f"{name}.png").read_bytes()).decode()
        pictures.append({"caption": caption, "data": data, "width": figure.get_figwidth() * 105})
    maps, left_out = job_maps(sweep, root)

    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    page = templates.get_template("page.html").render(
        title="/".join(root.resolve().parts[-2:]),
        root=root,
        sweep=sweep,
        left=[job for job in jobs if job.status != "finished"],
        columns=page_columns(sweep),
        pictures=pictures,
        maps=maps,
        maps_left_out=left_out,
    )
    (out / "index.html").write_text(page, encoding="utf-8", errors="replace")
    return out / "index.html"
