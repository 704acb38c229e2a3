"""Hydra's composition, with the user's folders, each filter's tuning, and a note of who set what.

Launchers pickle the loader, so a job's config is composed in the same way in every worker.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra import version
from hydra.core.config_search_path import ConfigSearchPath, SearchPathQuery
from hydra.core.default_element import GroupDefault
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, open_dict

from scorefilter.app.config.internals import (
    ConfigLoaderImpl,
    ConfigRepository,
    Hydra,
    create_config_search_path,
)
from scorefilter.app.config.request import key_of
from scorefilter.app.config.sizes import Tunings
from scorefilter.app.config.targets import default_of, is_built_in
from scorefilter.app.config.tree import CONF, common_keys
from scorefilter.report.settings import flatten

OmegaConf.register_new_resolver("default", default_of, replace=True)
OmegaConf.register_new_resolver(
    "relabel", lambda text, old, new: text.replace(old, new), replace=True
)


def create_hydra(folders: Sequence[Path] = ()) -> Hydra:
    """Return Hydra, searching the built-in tree and then these folders."""
    # `hydra.main` offers no place to check a sweep before it starts, nor to add search folders.
    version.setbase("1.3")
    search_path = create_config_search_path(str(CONF))
    for folder in folders:
        search_path.prepend("user", f"file://{folder}", SearchPathQuery(provider="schema"))
    return Hydra("assimilate", Loader(search_path))


@dataclass(frozen=True)
class Source:
    """One YAML file of a composition.

    Attributes:
        name: Its place in the tree, such as "filter/enkf".
        settings: Its values by dotted key, apart from those that only point to a default.
        groups: The groups in which it chooses a file.
    """

    name: str
    settings: dict[str, Any]
    groups: list[str]
    in_tree: bool

    @property
    def own(self) -> bool:
        """Whether it is the user's. In a checkout, users also add files to the built-in tree."""
        targets = (value for key, value in self.settings.items() if key.endswith("_target_"))
        loose_preset = self.name.rpartition("/")[0] == "experiment"
        return not self.in_tree or loose_preset or not all(map(is_built_in, targets))


class Repository(ConfigRepository):
    """The search folders, in which a folder of data or results, such as `truth/`, is no group."""

    def group_exists(self, config_path: str) -> bool:
        if not super().group_exists(config_path):
            return False
        return config_path not in common_keys() or (CONF / config_path).is_dir()


class Loader(ConfigLoaderImpl):
    """Composes as Hydra does, applies the tuning, and lists the user's keys in hydra.runtime.given.

    Attributes:
        sources: The files of the latest composition, apart from Hydra's own settings.
    """

    def __init__(self, search_path: ConfigSearchPath) -> None:
        super().__init__(search_path)
        self.repository = Repository(search_path)
        self.sources: list[Source] = []
        self._now: dict[Any, str] = {}

    def load_configuration(
        self,
        config_name: str | None,
        overrides: list[str],
        run_mode: RunMode,
        from_shell: bool = True,
        validate_sweep_overrides: bool = True,
    ) -> DictConfig:
        self.sources = []
        cfg = super().load_configuration(
            config_name, overrides, run_mode, from_shell, validate_sweep_overrides
        )
        # A `${now:...}` must name the same folder when a job is checked and when it runs.
        OmegaConf.get_cache(cfg)["now"] = self._now
        choices = cfg.hydra.runtime.choices
        typed = {key_of(item) for item in overrides}
        own = [source for source in self.sources if source.own]
        given = typed.union(*([*source.settings, *source.groups] for source in own))
        if any(source.name == f"model/{choices.get('model')}" for source in own):
            given |= {f"model.{key}" for key in cfg.get("model") or ()}
        with open_dict(cfg.hydra.runtime):
            cfg.hydra.runtime.given = sorted(k for k in given if not k.startswith("hydra"))
        sections = (cfg.get("filter"), cfg.get("tuning"))
        if run_mode == RunMode.RUN and all(isinstance(node, DictConfig) for node in sections):
            if "name" not in cfg.filter.keys() and choices.get("filter"):  # noqa: SIM118
                OmegaConf.update(cfg, "filter.name", choices["filter"], force_add=True)
            pinned = typed.union(*map(_pins, self.sources)) - set(choices)
            text = str([overrides, *(source.settings.values() for source in self.sources)])
            files = [source.settings for source in self.sources]
            notes = Tunings(files, typed, pinned, given - set(choices), text).apply(cfg)
            with open_dict(cfg.hydra.runtime):
                cfg.hydra.runtime.notes = notes
        return cfg

    def _load_single_config(self, default: Any, repo: Any) -> Any:
        loaded = super()._load_single_config(default, repo)
        if not default.config_path.startswith("hydra/") and isinstance(loaded.config, DictConfig):
            tree: Any = OmegaConf.to_container(loaded.config)
            settings = {
                key: value
                for key, value in flatten(tree).items()
                if not key.startswith("hydra.")
                and key.rpartition(".")[2] != "defaults"
                and not str(value).startswith("${default:")
            }
            chosen = [item for item in loaded.defaults_list or () if isinstance(item, GroupDefault)]
            groups = [str(item.group).lstrip("/") for item in chosen]
            name = default.config_path.removesuffix(".yaml")
            self.sources.append(Source(name, settings, groups, loaded.provider == "main"))
        return loaded

    def _compose_config_from_defaults_list(self, defaults: Any, repo: Any) -> DictConfig:
        cfg = super()._compose_config_from_defaults_list(defaults, repo)
        if any(source.own for source in self.sources):
            # A primary config or a trainer that the user copied lacks the keys added since.
            _fill(cfg, common_keys())
        return cfg


def _pins(source: Source) -> list[str]:
    """Return the keys with which a file overrules the tuning. A filter's own file has none."""
    if source.name.startswith("filter/"):
        return []
    return [key for key in source.settings if source.own or key.startswith("filter.")]


def _fill(node: DictConfig, defaults: dict[str, Any]) -> None:
    for key, value in defaults.items():
        if key not in node.keys():  # noqa: SIM118
            node[key] = value
        elif isinstance(value, dict) and isinstance(node[key], DictConfig):
            _fill(node[key], value)
