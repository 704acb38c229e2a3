"""The user's files that built-in ones hide. Hydra takes the built-in, and would not say so."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import yaml

from scorefilter.app.config.tree import CONF, common_keys
from scorefilter.errors import InputError


def check_primary(name: str, folders: Sequence[Path], named: Path | None) -> list[str]:
    """Return warnings of hidden primary configs, and refuse one in the folder that was named."""
    notes = []
    for own in _hidden(name.removesuffix(".yaml"), folders):
        if _holds_settings(own):
            note = (
                f"{own} is not read, as it has the name of the built-in config. Rename it to "
                "mine.yaml, begin it with defaults: [config, _self_] if it has no list of "
                "defaults, and add --config-name mine."
            )
            if own.parent == named:
                raise InputError(note)
            notes.append(note)
    return notes


def check_choices(
    choices: Mapping[str, str | None], typed: Collection[str], folders: Sequence[Path]
) -> list[str]:
    """Return warnings of hidden files among a job's groups, and refuse one that was asked for."""
    notes = []
    for group, choice in choices.items():
        for own in _hidden(f"{group}/{choice}", folders):
            note = f"{own} is not read, as it has the name of a built-in {group}. Rename it."
            if group in typed:
                raise InputError(note)
            notes.append(note)
    return notes


def _hidden(name: str, folders: Sequence[Path]) -> Iterator[Path]:
    built_in = CONF / f"{name}.yaml"
    for own in (folder / f"{name}.yaml" for folder in folders):
        if own.is_file() and built_in.is_file() and own.read_bytes() != built_in.read_bytes():
            yield own


def _holds_settings(path: Path) -> bool:
    """Return False for another program's config.yaml, and for the one that a run stored."""
    with suppress(OSError, yaml.YAMLError):
        tree = yaml.safe_load(path.read_bytes())
        if isinstance(tree, dict) and "format_version" not in tree:
            return bool(tree.keys() & {*common_keys(), "filter", "network", "logger", "defaults"})
    return False
