"""The report's table of results as a LaTeX `tabular`."""

import re
from html.entities import name2codepoint
from pathlib import Path

from scorefilter.report.sweep.groups import Group, Sweep
from scorefilter.report.sweep.table import page_columns
from scorefilter.report.titles import printable

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
_ESCAPES = str.maketrans(
    {
        **{character: f"\\{character}" for character in "#$%&_{}"},
        # At the start of a row, these would be read as arguments of the line break before it.
        **{character: f"{{{character}}}" for character in "[*"},
        **{chr(name2codepoint[name]): f"$\\{name}$" for name in _GREEK.split()},
        "\\": r"\textbackslash{}",
        "^": r"\textasciicircum{}",
        "~": r"\textasciitilde{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        "'": r"\textquotesingle{}",
        '"': r"\texttt{\char34}",
        "−": "$-$",
    }
)
# With these, the table compiles whether or not the document loads booktabs.
_RULES = "".join(
    rf"\providecommand{{\{name}rule}}{{\hline}}%" "\n" for name in ("top", "mid", "bottom")
)


def write_latex(sweep: Sweep, path: Path) -> None:
    """Write the page's first table. A comment says what its numbers are."""
    columns = page_columns(sweep)
    header = [escaped(title) for title in (*sweep.keys, "Repeats", *columns.values())]
    lines = [
        f"% Mean and standard error over repeats. {sweep.scored_steps}".strip(),
        *(f"% {printable(f'{label}: {note}')}" for note, label in sweep.notes.items()),
        rf"{_RULES}\begin{{tabular}}{{{'l' * len(sweep.keys)}{'r' * (len(columns) + 1)}}}",
        r"\toprule",
        " & ".join(header) + r" \\",
        r"\midrule",
        *(" & ".join(_cells(group, list(columns))) + r" \\" for group in sweep.groups),
        r"\bottomrule",
        r"\end{tabular}",
    ]
    path.write_text("\n".join(lines) + "\n", encoding="utf-8", errors="replace")


def escaped(text: str) -> str:
    """Return text that LaTeX prints as it is."""
    # Two hyphens would be joined into a dash.
    return re.sub("-(?=-)", "-{}", printable(text).translate(_ESCAPES))


def _cells(group: Group, names: list[str]) -> list[str]:
    values = [escaped(text) for text in group.values.values()]
    if not group.finished:
        return [*values, rf"\multicolumn{{{len(names) + 1}}}{{l}}{{{group.status}}}"]
    # A mean over the seeds that finished must not pass for one over all.
    repeats = f"{group.repeats}" + f" ({group.status})" * (group.status != "finished")
    return [*values, repeats, *(_mathematics(str(group.estimate(name))) for name in names)]


def _mathematics(estimate: str) -> str:
    if estimate == "–":
        return "--"
    powers = re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", estimate)
    return "$" + powers.replace("±", r"\pm").replace("inf", r"\infty") + "$"
