"""The config tree: composing it, checking it, and building a run from it."""

from collections.abc import Sequence

from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from scorefilter.app.config.loader import create_hydra
from scorefilter.app.config.request import Request
from scorefilter.app.config.tree import CONF, FILES

__all__ = ["CONF", "FILES", "compose_config", "compose_job"]


def compose_job(overrides: Sequence[str]) -> tuple[DictConfig, Request]:
    """Return the config that these command-line overrides give, and what in it they asked for."""
    cfg = create_hydra().config_loader.load_configuration("config", list(overrides), RunMode.RUN)
    job = OmegaConf.masked_copy(cfg, [str(key) for key in cfg if key != "hydra"])
    OmegaConf.set_struct(job, True)
    return job, Request.of(cfg.hydra)


def compose_config(overrides: Sequence[str]) -> DictConfig:
    """Return the config that these command-line overrides give."""
    return compose_job(overrides)[0]
