"""The saved wandb dashboard: python -m scorefilter.app.dashboard ENTITY [PROJECT]"""

import argparse
import os
import sys
from collections.abc import Sequence
from typing import Any

from scorefilter.app.loggers.wandb_worker import DEFAULT_PROJECT
from scorefilter.app.pipes import quiet_on_closed_pipe
from scorefilter.report.titles import LEARNING_TITLES

CURVES = {
    "curve/rmse": "RMSE over all repeats",
    "curve/spread": "Spread",
    **{f"curve/{name}": title for name, title in LEARNING_TITLES.items()},
    "curve/seconds": "Seconds a step",
}
SWEPT_KEYS = ("dim", "beta", "width", "samples")


def workspace(entity: str, project: str) -> Any:
    """Return the dashboard, built and validated without the network."""
    import wandb_workspaces.reports.v2 as wr
    import wandb_workspaces.workspaces as ws

    def against(metric: str) -> list[Any]:
        y = wr.SummaryMetric(metric)
        return [wr.ScatterPlot(title=f"{metric} by {k}", x=wr.Config(k), y=y) for k in SWEPT_KEYS]

    axis: dict[str, Any] = {"x": "step", "title_x": "filtering step"}
    sections = {
        "Curves": [
            wr.LinePlot(title=title, y=[key], log_y=key in ("curve/rmse", "curve/spread"), **axis)
            for key, title in CURVES.items()
        ],
        "Each repeat": [
            wr.LinePlot(title="RMSE of each repeat", metric_regex="^rmse/", log_y=True, **axis)
        ],
        "By field": [
            wr.LinePlot(
                title=f"{title} of each field", metric_regex=f"^curve/{name}_", log_y=True, **axis
            )
            for name, title in (("rmse", "RMSE"), ("spread", "Spread"))
        ],
        "Error": against("rmse"),
        "Without a truth": against("forecast_rms"),
        "Cost": against("seconds"),
        "Figures": [
            wr.MediaBrowser(
                media_keys=[
                    "figures/estimate",
                    "figures/error",
                    "figures/learning",
                    "figures/feedback",
                    "figures/leads",
                    "figures/maps",
                    "figures/animation",
                    "figures/space_time",
                ]
            )
        ],
    }
    return ws.Workspace(
        entity=entity,
        project=project,
        name="scorefilter",
        sections=[ws.Section(name=k, panels=v, is_open=True) for k, v in sections.items()],
        settings=ws.WorkspaceSettings(x_axis="step", max_runs=50),
    )


@quiet_on_closed_pipe()
def main(argv: Sequence[str] | None = None) -> int:
    """Save the dashboard in a wandb project, and return the exit status."""
    parser = argparse.ArgumentParser(description="Save the dashboard as a view of a wandb project.")
    parser.add_argument("entity", help="your wandb user or team")
    parser.add_argument("project", nargs="?", help="unset, the one that jobs log to")
    parser.add_argument("--check", action="store_true", help="build it, and save nothing")
    args = parser.parse_args(argv)
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    try:
        import wandb

        project = args.project or wandb.setup().settings.project or DEFAULT_PROJECT
        view = workspace(args.entity, project)
        panels = sum(len(section.panels) for section in view.sections)
        print(f"The dashboard is valid, with {panels} panels." if args.check else view.save().url)
    except ImportError:
        print("Error: The dashboard needs `pip install wandb-workspaces`.", file=sys.stderr)
        return 1
    except Exception as error:
        print(f"Error: The dashboard was not saved ({error}). Try `wandb login`.", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    raise SystemExit(main())
