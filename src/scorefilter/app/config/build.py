"""From a composed config to the library's objects."""

from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig, OmegaConf

from scorefilter.app.config.targets import instantiate, locate, signature
from scorefilter.app.config.tree import FILES, SHARED
from scorefilter.errors import InputError
from scorefilter.filters.base import Filter
from scorefilter.filters.learned import LearnedFilter
from scorefilter.io.posing import pose
from scorefilter.models.model import Model
from scorefilter.models.parameters import estimate_parameters
from scorefilter.numerics import checks
from scorefilter.run.assimilation import Assimilation
from scorefilter.run.problem import Problem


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


def filter_settings(cfg: DictConfig) -> dict[str, Any]:
    """Return the keys of `filter`, with the shared ones that it takes and its YAML leaves out."""
    settings = _plain(cfg.filter)
    if "_target_" not in settings:
        raise InputError("The filter's YAML has no _target_. Add _target_: MODULE.CLASS to it.")
    target = locate("filter", settings["_target_"])
    taken = signature(target).parameters
    learned = isinstance(target, type) and issubclass(target, LearnedFilter)
    for name, key in SHARED.items():
        # In another filter, an argument called `precision` would mean something else.
        if name in taken and name not in settings and (learned or name == "guard"):
            value = OmegaConf.select(cfg, key)
            if OmegaConf.is_config(value):
                value = OmegaConf.to_container(value, resolve=True)
            if value is not None:
                settings[name] = value
    if cfg.samples is not None and ("samples" in taken or "samples" in settings):
        settings["samples"] = cfg.samples
    return settings


def build_filter(cfg: DictConfig) -> Filter:
    """Return the filter. The key `samples` wins over the filter's and the preset's number."""
    # Every sweep key is checked, even one that this filter has no use for.
    instantiate("network", _plain(cfg.network))
    checks.flag("warm_start", cfg.warm_start)
    callbacks = _callbacks(_plain(cfg.trainer).get("callbacks"))
    settings = filter_settings(cfg)
    for node in (settings, settings.get("guidance")):
        if isinstance(node, dict):
            node.pop("name", None)
    if "callbacks" in settings:
        settings["callbacks"] = _callbacks(settings["callbacks"])
    else:
        instantiate("trainer.callbacks", callbacks)
    if cfg.samples is not None and _takes_any_key(settings["_target_"]):
        settings["samples"] = cfg.samples
    filter = instantiate("filter", settings)
    if not isinstance(filter, Filter):
        raise InputError("filter._target_ must name a subclass of scorefilter.Filter.")
    if "samples" not in settings and cfg.samples not in (None, filter.samples):
        raise InputError(f"{settings['_target_']} has no argument samples. Leave samples out.")
    return filter


def _takes_any_key(name: str) -> bool:
    parameters = signature(locate("filter", name)).parameters.values()
    return any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters)


def _callbacks(node: Any) -> list[dict[str, Any]]:
    """Return the callbacks' nodes as a list. In a mapping, null switches one off."""
    if isinstance(node, dict) and "_target_" not in node:
        node = list(node.values())
    nodes = [item for item in (node if isinstance(node, list) else [node]) if item is not None]
    for item in nodes:
        if not isinstance(item, dict) or "_target_" not in item:
            raise InputError(
                f"trainer.callbacks holds {item!r:.40}. Write each as {{_target_: MODULE.CLASS}}."
            )
    return nodes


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
    if OmegaConf.is_dict(columns):
        columns = {key: str(name) for key, name in _plain(columns).items()}
    elif columns is not None:
        columns = list(map(str, columns)) if OmegaConf.is_list(columns) else [str(columns)]
    observations, truth, controls = (None if cfg[key] is None else str(cfg[key]) for key in FILES)
    read = {key: value for key, value in _plain(cfg.read).items() if value is not None}
    tables = observations, truth, controls, columns
    return pose(build_model(cfg), *tables, cfg.steps, read, cfg.timing)


def build_run(cfg: DictConfig, folder: Path | None = None) -> Assimilation:
    """Return the checked run, not yet started. Large results are streamed to `folder`."""
    filter, problem = build_filter(cfg), build_problem(cfg)
    device = build_device(cfg)
    settings = cfg.smooth, cfg.reject, cfg.withhold, cfg.leads, cfg.lead_every
    return Assimilation(problem, filter, cfg.repeats, cfg.seed, device, folder, *settings)
