"""Where the config tree is, and composing it without a command line."""

from collections.abc import Sequence
from pathlib import Path

from hydra import compose, initialize_config_dir
from omegaconf import DictConfig

_PACKAGE = Path(__file__).resolve().parents[2]
# A wheel carries its own copy of the tree; a checkout has it at the top.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parents[1] / "conf"
# The keys that name input files.
FILES = ("observations", "truth", "controls")


def compose_config(overrides: Sequence[str]) -> DictConfig:
    """Return the config that these command-line overrides give."""
    with initialize_config_dir(str(CONF), version_base="1.3"):
        return compose("config", list(overrides))
