"""Which filters each benchmark compares, and the settings over which each is tuned."""

from dataclasses import dataclass, field
from typing import Any

from scorefilter.app.config import compose_config

BENCHMARKS = ("lorenz63", "lorenz96", "lorenz96_sparse", "lorenz96_arctan", "kuramoto")


@dataclass(frozen=True)
class Row:
    """One line of the table.

    Attributes:
        search: The candidates for each tuned key, in order. An ablation has none.
        peer: Run DAPPER with these settings, in place of our filter.
    """

    label: str
    overrides: tuple[str, ...]
    search: dict[str, list[Any]] = field(default_factory=dict)
    peer: bool = False

    @property
    def benchmark(self) -> str:
        """The name of the preset, which is the first override."""
        return self.overrides[0].rpartition("/")[2]


INFLATION = [1.0, 1.005, 1.01, 1.02, 1.04, 1.06, 1.1, 1.2, 1.35, 1.5]
RADIUS = [2.0, 3.0, 5.0, 7.3, 10.0, 15.0, 25.0, 51.0, 100.0]
PARTICLES = {
    "jitter": [0.3, 0.5, 0.7, 0.9, 1.2, 1.6, 2.4],
    "threshold": [0.05, 0.1, 0.2, 0.35, 0.5, 1.0],
}
ENSF = {
    "noise_floor": [0.003, 0.01, 0.025, 0.06, 0.15, 0.4, 0.7, 1.0],
    "final_alpha": [0.05, 0.1, 0.2, 0.5, 0.8, 1.0],
}

# The rows that DAPPER runs too.
PEERS = {
    "lorenz63": ("enkf", "bootstrap"),
    "lorenz96": ("enkf", "letkf"),
    "lorenz96_sparse": ("enkf", "letkf"),
    "kuramoto": ("letkf",),
}
# The ablations are run where the network has something to add.
HARD = ("lorenz63", "lorenz96_sparse")


def rows(benchmark: str) -> list[Row]:
    """Return the rows of one benchmark, each with the preset among its overrides."""
    preset = f"experiment=bench/{benchmark}"
    tuning, peers = compose_config([preset]).tuning, PEERS.get(benchmark, ())
    ring = "letkf" in tuning
    wide: dict[str, list[Any]] = {"inflation": INFLATION}
    # Inflation goes first: a filter that loses track would otherwise settle for too short a radius.
    local = {**wide, "radius": RADIUS}
    either = {**wide, "radius": [*RADIUS, None]} if ring else wide
    # Where the network matters, a search without it would mislead, so the defaults stand.
    learned = {} if benchmark in HARD else local
    conditional = "filter=conditional"
    found = [
        Row("conditional", (conditional,), learned),
        Row("conditional, no training", (conditional, "filter.train_steps=0")),
    ]
    if benchmark in HARD:
        found.append(Row("conditional, no warm start", (conditional, "warm_start=false")))
    if not ring:
        found.append(Row("conditional, no weights", (conditional, "filter.importance=false")))
    # Where DAPPER is compared, the EnKF stays unlocalised as it is there.
    searches = {"enkf": wide if "enkf" in peers else either, "letkf": local}
    searches |= {"enkf_matched": either, "letkf_matched": local}
    searches |= {"bootstrap": PARTICLES, "apf": PARTICLES, "ensf": ENSF}
    for name, search in searches.items():
        if name in tuning:
            choice = (f"filter={name.removesuffix('_matched')}", f"filter.name={name}")
            found.append(Row(name, choice, search))
            found += [Row(f"{name} in DAPPER", choice, peer=True)] * (name in peers)
    found.append(Row("score", ("filter=score",), either))
    found.append(Row("score_moment", ("filter=score", "filter/guidance=moment"), either))
    return [Row(row.label, (preset, *row.overrides), row.search, row.peer) for row in found]
