"""The network of another run."""

import os
import re
from pathlib import Path
from typing import Any

from torch import Tensor

from scorefilter.errors import InputError
from scorefilter.filters.conditional.layout import Layout
from scorefilter.filters.conditional.memory import Memory
from scorefilter.filters.conditional.trust import Skill
from scorefilter.networks.layers import ScoreNetwork
from scorefilter.storage import archive

DISCOUNT = 0.2
KINDS = {"conv": "a Grid", "cells": "Points", "dense": "a state without localisation"}


def file_of(source: str | os.PathLike[str]) -> Path:
    """Return the file that holds the network: `source`, or the last density in that folder."""
    path = Path(source).expanduser()
    if not path.is_dir():
        return path
    stored = [*path.glob("densities/repeat*_step*.ckpt")]
    if not stored:
        raise InputError(
            f"pretrained={source} holds no finished run. Give one job's folder, or a file of "
            "OnlineFilter.save."
        )
    return max(stored, key=lambda file: [*map(int, re.findall(r"\d+", file.name))][::-1])


def read(source: str | os.PathLike[str]) -> Memory:
    """Return what a conditional filter had learned, from a run's folder or a saved online filter.

    Only tensors and plain values are read. The run's config, which names code, is not.
    """
    path = file_of(source)
    if path != Path(source).expanduser():
        state = archive.load(path, "density")
    else:
        state = (archive.load(path, "online filter")["tracker"] or {}).get("state", {})
    memory = state.get("memory", {})
    learned = Memory.read(memory.get("conditional", {}))
    if not learned.averaged:
        old = "averaged" in memory
        raise InputError(
            f"pretrained={source} holds "
            + ("the network of version 0.1, whose inputs differ" if old else "no trained network")
            + " for the conditional filter. Train one with filter=conditional."
        )
    # The new model may differ, so its own evidence must soon outweigh the old.
    total, variance, weight = learned.learning
    learned.learning = Skill(DISCOUNT * total, DISCOUNT**2 * variance, DISCOUNT * weight)
    return learned.reusable()


def require_fit(source: Any, stored: Layout, needed: Layout, sized: dict[str, int | None]) -> None:
    """Raise `InputError` unless a stored network suits a model that needs this layout."""
    reasons = {
        f"is for {KINDS[stored.kind]}, and this model needs one for {KINDS[needed.kind]}": (
            stored.kind != needed.kind
        ),
        f"is for {len(stored.shape)} axes, and this grid has {len(needed.shape)}": (
            len(stored.shape) != len(needed.shape)
        ),
        f"is for {stored.fields} fields, and this model has {needed.fields}": (
            stored.fields != needed.fields
        ),
        f"is dense, for {stored.dim} variables and {stored.sensors} sensors, and this model has "
        f"{needed.dim} and {needed.sensors}": stored.kind == "dense"
        and (stored.dim, stored.sensors) != (needed.dim, needed.sensors),
        f"is for {'Fields' if stored.masked else 'a geometry without masks'}": stored.masked
        != needed.masked,
        f"was trained with flow={stored.flow}": stored.flow != needed.flow,
        "is a user's own, so give the same function as network": needed.width > stored.width == 0,
        "is the built-in one, so leave network unset": stored.width > needed.width == 0,
    }
    for name, value in sized.items():
        has = getattr(stored, name)
        reasons[f"has {name} {has}, so leave {name} unset"] = value not in (None, has)
    for reason, holds in reasons.items():
        if holds:
            raise InputError(f"The network in pretrained={source} does not fit: it {reason}.")


def require_shapes(source: Any, weights: list[Tensor], network: ScoreNetwork) -> None:
    """Raise `InputError` unless the stored weights can be loaded."""
    if [w.shape for w in weights] != [w.shape for w in network.tensors()]:
        raise InputError(
            f"The network in pretrained={source} does not fit: its weights have other shapes. "
            "Build the same network as that run did."
        )
