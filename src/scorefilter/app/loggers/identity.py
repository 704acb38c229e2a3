"""What a job is called, which sweep it belongs to, and the settings that it really uses."""

from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from scorefilter.app.config.build import build_filter, build_model
from scorefilter.app.folder import read_config
from scorefilter.app.launch.planned import planned_values
from scorefilter.filters.learned import LearnedFilter
from scorefilter.networks.choice import Network
from scorefilter.report.settings import job_settings


def flat_config(cfg: DictConfig, run_dir: Path) -> dict[str, Any]:
    """Return the settings under dotted keys, with those left unset filled in as the job does."""
    settings = job_settings(read_config(run_dir) or OmegaConf.to_container(cfg, resolve=True))
    model, filter = build_model(cfg), build_filter(cfg)
    width = None
    if isinstance(filter, LearnedFilter) and filter.train_steps:
        if isinstance(filter.network, Network):
            width = len(next(filter.build(model).parameters(), ())) or None
        else:
            # Only the user knows what the width of their own network is.
            width = settings.get("filter.network.width", settings.get("network.width"))
    used: dict[str, Any] = {"width": width, "dim": model.dim - len(cfg.estimate)}
    used["samples"] = settings["samples"] or settings.get("filter.samples")
    if HydraConfig.initialized():
        used["experiment"] = HydraConfig.get().runtime.choices.get("experiment")
    # wandb reads a dot as nesting, under which `model` could not also be a name.
    return {k.replace(".", "/"): v for k, v in (settings | used).items() if v is not None}


def name_and_group(config: dict[str, Any]) -> tuple[str, str | None]:
    """Return the run's name and its sweep's. In a sweep, the name is what varies."""
    plain = f"{config['model']} {config['filter']}"
    if not HydraConfig.initialized():
        return plain, None
    hydra = HydraConfig.get()
    typed = {_key(override): override.lstrip("+") for override in hydra.overrides.task}
    if hydra.mode != RunMode.MULTIRUN:
        rest = [text for key, text in typed.items() if not key.startswith(("logger", "hydra"))]
        rest = [text for text in rest if _key(text) not in ("model", "filter")]
        return " ".join([plain, *rest])[:128], None
    folder = Path(hydra.runtime.cwd, hydra.sweep.dir).resolve()
    swept = {_key(key) for key, values in planned_values(folder).items() if len(values) > 1}
    name = " ".join(text for key, text in typed.items() if key in swept or not swept)
    return (name or plain)[:128], "/".join(folder.parts[-2:])[-128:]


def working_directory() -> Path:
    """Return the folder that the command was typed in, which Hydra may since have left."""
    return Path(HydraConfig.get().runtime.cwd) if HydraConfig.initialized() else Path.cwd()


def _key(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")
