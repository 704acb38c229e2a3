"""All that is taken from outside Hydra's public API. Check these when its upper bound is raised."""

# The public API cannot check a sweep before it starts, add search folders, or say which file set a
# key. Its `get_object` logs three lines of its own before it raises.
from hydra._internal.callbacks import Callbacks
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.config_repository import ConfigRepository
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra._internal.hydra import Hydra
from hydra._internal.utils import _locate as get_object
from hydra._internal.utils import create_config_search_path

__all__ = [
    "BasicSweeper",
    "Callbacks",
    "ConfigLoaderImpl",
    "ConfigRepository",
    "Hydra",
    "create_config_search_path",
    "get_object",
]
