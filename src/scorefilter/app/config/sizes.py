"""Which of a preset's tunings fits a job's `dim` and `samples`, and a warning if none does.

`tuning.letkf` holds for the preset's own sizes, and `tuning.letkf_d400_n20` for `dim=400` with
`samples=20`. Either part of that suffix may be left out.
"""

import copy
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from omegaconf import DictConfig, OmegaConf

from scorefilter.app.config.tree import overlap
from scorefilter.app.config.tuning import apply_tuning
from scorefilter.report.settings import flatten

_NAME = re.compile(r"(?P<stem>.*?)(_d(?P<dim>\d+))?(_n(?P<samples>\d+))?", re.DOTALL)


class Size(NamedTuple):
    """The size of a job, or that which a tuning was made for. None is unknown."""

    dim: int | None
    samples: int | None

    @classmethod
    def of(cls, *values: Any) -> "Size":
        return cls(*(x if isinstance(x, int) else None for x in values))

    def __str__(self) -> str:
        return " ".join(f"{key}={x}" for key, x in self._asdict().items() if x is not None)


def stem_of(name: str) -> str:
    """Return a tuning's name without its sizes: `letkf` for `letkf_d400_n20`."""
    return _parts(name)["stem"]


def _parts(name: str) -> re.Match[str]:
    found = _NAME.fullmatch(name)
    assert found is not None
    return found


@dataclass(frozen=True)
class Tunings:
    """Where the settings of one composition came from.

    Attributes:
        files: The settings of each YAML file, by dotted key.
        typed: The keys on the command line.
        pinned, given, text: As `apply_tuning` takes them.
    """

    files: Sequence[Mapping[str, Any]]
    typed: set[str]
    pinned: set[str]
    given: set[str]
    text: str

    def apply(self, cfg: DictConfig) -> list[str]:
        """Write the tuning for the job's size into the config. Return a warning if none fits."""
        if not cfg.tuning:
            return []
        name = str(cfg.filter.name)
        sizes = {
            str(entry): self._made_for(str(entry))
            for entry in cfg.tuning
            if name in (entry, stem_of(str(entry))) and OmegaConf.is_dict(cfg.tuning[entry])
        }
        if not any(map(any, sizes.values())):
            apply_tuning(cfg, self.pinned, self.given, self.text)
            return []
        job = self._size_of(cfg)
        fitting = [entry for entry, size in sizes.items() if _fits(entry, size, job)]
        # Of those that fit, the longest name states the most sizes.
        chosen = max(fitting, key=len, default=name)
        given = self.given if chosen == name else self._put_in_place(cfg, name, chosen)
        applied = apply_tuning(cfg, self.pinned, given, self.text)
        keys = [key.split(".", 2)[2] for key in applied if not self._is_typed(key)]
        keys = [key for key in keys if key != "samples"]
        if fitting or not keys:
            return []
        others = "; ".join(str(size) for entry, size in sizes.items() if entry != name)
        return [
            f"The preset chose {', '.join(keys)} of {name} for {sizes[name]}, but this run has "
            f"{job}, so its scores may be unfair to it. Set those keys yourself, or search for "
            f"them{f'. The preset also has tunings for {others}' * bool(others)}."
        ]

    def _made_for(self, entry: str) -> Size:
        """Return an entry's size: from its name, or else from the first file that holds it."""
        prefix, parts = f"tuning.{entry}.", _parts(entry)
        file = next((f for f in self.files if any(key.startswith(prefix) for key in f)), {})
        dim = int(parts["dim"] or 0) or file.get("dim")
        samples = int(parts["samples"] or 0) or file.get(f"{prefix}samples", file.get("samples"))
        return Size.of(dim, samples)

    def _size_of(self, cfg: DictConfig) -> Size:
        """Return the job's size. The filter's plain tuning may be what sets its samples."""
        job = copy.deepcopy(OmegaConf.masked_copy(cfg, [str(k) for k in cfg if k != "hydra"]))
        apply_tuning(job, self.pinned, self.given, self.text)
        dim, samples = (
            OmegaConf.select(job, first, throw_on_resolution_failure=False)
            or OmegaConf.select(job, second, throw_on_resolution_failure=False)
            for first, second in (("model.dim", "dim"), ("samples", "filter.samples"))
        )
        return Size.of(dim, samples)

    def _put_in_place(self, cfg: DictConfig, name: str, chosen: str) -> set[str]:
        """Make `chosen` the tuning of `name`, and return the keys that are then the user's."""
        tree: Any = OmegaConf.to_container(cfg.tuning)
        own = {key for key in self.given if key.startswith(f"tuning.{chosen}.")}
        # What the user adds to the filter's tuning holds at every size, unless it is just another
        # entry of their own preset.
        overruling = self.typed if own - self.typed else self.given
        kept = {
            key: value
            for key, value in flatten(tree.get(name) or {}).items()
            if any(overlap(f"tuning.{name}.{key}", other) for other in overruling)
            or (key == "samples" and key not in tree[chosen])
        }
        OmegaConf.update(cfg, f"tuning.{name}", tree[chosen], merge=False, force_add=True)
        for key, value in kept.items():
            OmegaConf.update(cfg, f"tuning.{name}.{key}", value, merge=False, force_add=True)
        return self.given | {key.replace(chosen, name, 1) for key in own}

    def _is_typed(self, key: str) -> bool:
        return any(overlap(key, other) for other in self.typed)


def _fits(entry: str, size: Size, job: Size) -> bool:
    """Return whether a tuning was made for the job. A size in its name must be the job's."""
    return all(
        made == asked or (None in (made, asked) and not _parts(entry)[key])
        for key, made, asked in zip(Size._fields, size, job, strict=True)
    )
