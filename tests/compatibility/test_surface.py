"""surface.txt lists what users may rely on. Lines may be added to it, and never removed."""

import inspect
from pathlib import Path

from omegaconf import OmegaConf

import scorefilter as sf
from scorefilter.app.config import CONF
from scorefilter.app.folder import flatten


def python_names():
    for name in sf.__all__:
        yield f"sf.{name}"
        owner = getattr(sf, name)
        if inspect.isclass(owner) and issubclass(owner, Exception):
            continue
        yield from arguments(f"sf.{name}", owner)
    for method in ("check", "start", "predict", "update", "sample"):
        yield from arguments(f"sf.Filter.{method}", getattr(sf.Filter, method))
    for method in ("step", "forecast", "sample", "save", "load"):
        yield from arguments(f"sf.OnlineFilter.{method}", getattr(sf.OnlineFilter, method))


def arguments(name, function):
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    for place, parameter in enumerate(parameters):
        positional = parameter.kind is parameter.POSITIONAL_OR_KEYWORD
        yield f"{name}({parameter.name})" + f" at {place}" * positional


def config_keys():
    for path in CONF.rglob("*.yaml"):
        name = path.relative_to(CONF).with_suffix("").as_posix()
        yield f"conf/{name}"
        if not name.startswith(("experiment/", "search/", "hydra/")):
            keys = flatten(OmegaConf.to_container(OmegaConf.load(path)))
            private = ("defaults", "_target_")
            yield from (f"conf/{name}: {key}" for key in keys if not key.endswith(private))


def test_the_public_surface_is_the_listed_one():
    listed = set(Path(__file__).with_name("surface.txt").read_text().splitlines())
    found = {*python_names(), *config_keys()}
    assert not listed - found, "Programs that use these would break."
    assert not found - listed, "Add these to surface.txt, if they are to be supported for good."
