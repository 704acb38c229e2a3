"""From a composed config to the library's objects."""

import functools
import inspect
from pathlib import Path
from typing import Any

import torch
from hydra._internal.utils import _locate
from omegaconf import DictConfig, OmegaConf

from scorefilter.api import pose
from scorefilter.app.config import FILES
from scorefilter.app.messages import one_line
from scorefilter.errors import InputError
from scorefilter.filters.base import Filter
from scorefilter.models.model import Model
from scorefilter.models.parameters import estimate_parameters
from scorefilter.numerics import checks
from scorefilter.run.assimilation import Assimilation
from scorefilter.run.problem import Problem


def instantiate(key: str, node: Any) -> Any:
    """Call each `_target_` in plain settings. Unlike Hydra's, its errors stay one line."""
    if not isinstance(node, dict) or "_target_" not in node:
        return node
    arguments = {k: instantiate(f"{key}.{k}", v) for k, v in node.items() if k != "_target_"}
    try:
        # Hydra's public `get_object` would log three more lines.
        target = _locate(str(node["_target_"]))
    except (ImportError, ValueError) as error:
        cause = one_line(error.__cause__ or error)
        raise InputError(f"{key}: {node['_target_']} cannot be imported ({cause}).") from None
    if arguments.pop("_partial_", False):
        return functools.partial(target, **arguments)
    try:
        inspect.signature(target).bind(**arguments)
    except TypeError as error:
        raise InputError(f"{key}: {node['_target_']} {error}. Check the keys of {key}.") from None
    return target(**arguments)


def _plain(node: DictConfig) -> dict[str, Any]:
    settings = OmegaConf.to_container(node, resolve=True)
    assert isinstance(settings, dict)
    return {str(key): value for key, value in settings.items()}


def build_model(cfg: DictConfig) -> Model:
    """Return the model. A key that is null is left to the model's own default."""
    model = instantiate("model", {k: v for k, v in _plain(cfg.model).items() if v is not None})
    if not isinstance(model, Model):
        raise InputError("model._target_ must name a function that returns a scorefilter.Model.")
    if cfg.dim is not None and cfg.dim != model.dim:
        raise InputError(f"The model has {model.dim} variables, so dim={cfg.dim} cannot be used.")
    if cfg.beta is not None and "beta" not in cfg.model:
        raise InputError("This model has no beta. Leave it out, or add beta: ${beta} to its YAML.")
    return estimate_parameters(model, _plain(cfg.estimate)) if cfg.estimate else model


def build_filter(cfg: DictConfig) -> Filter:
    """Return the filter. The key `samples` wins over the filter's and the preset's number."""
    # Every sweep key is checked, even one that this filter has no use for.
    instantiate("network", _plain(cfg.network))
    checks.flag("warm_start", cfg.warm_start)
    settings = _plain(cfg.filter)
    for node in (settings, settings.get("guidance", {})):
        node.pop("name", None)
    if cfg.samples is not None:
        settings["samples"] = cfg.samples
    return instantiate("filter", settings)


def build_device(cfg: DictConfig) -> torch.device:
    """Return the device that `conf/trainer` asks for."""
    if checks.choice("trainer.accelerator", cfg.trainer.accelerator, ("cpu", "gpu")) == "cpu":
        return torch.device("cpu")
    if not torch.cuda.is_available():
        raise InputError("trainer=gpu needs a CUDA device, and torch finds none. Use trainer=cpu.")
    return torch.device("cuda", torch.cuda.current_device())


def build_problem(cfg: DictConfig) -> Problem:
    """Return the model with its observation times and files."""
    columns = cfg.columns
    if columns is not None:
        columns = list(map(str, columns)) if OmegaConf.is_list(columns) else [str(columns)]
    observations, truth, controls = (None if cfg[key] is None else str(cfg[key]) for key in FILES)
    read = {key: value for key, value in _plain(cfg.read).items() if value is not None}
    return pose(build_model(cfg), observations, truth, controls, columns, cfg.steps, read)


def build_run(cfg: DictConfig, folder: Path | None = None) -> Assimilation:
    """Return the checked run, not yet started. Large results are streamed to `folder`."""
    filter, problem = build_filter(cfg), build_problem(cfg)
    return Assimilation(problem, filter, cfg.repeats, cfg.seed, build_device(cfg), folder)
