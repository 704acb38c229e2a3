"""What a `_target_` names, and the defaults that stand in its signature."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

from omegaconf import Node

from scorefilter.app.config.internals import get_object
from scorefilter.app.messages import one_line
from scorefilter.errors import InputError


def is_built_in(name: Any) -> bool:
    """Return whether a dotted name is this package's, and not the user's."""
    return str(name).startswith("scorefilter.")


def locate(key: str, name: Any) -> Callable[..., Any]:
    """Import the class or function that the config names under `key`."""
    try:
        target = get_object(str(name))
    except (ImportError, ValueError) as error:
        cause = one_line(error.__cause__ or error)
        raise InputError(f"{key}: {name} cannot be imported ({cause}).") from None
    if not callable(target):
        raise InputError(f"{key}: {name} is neither a class nor a function. Check {key}._target_.")
    return target


def signature(target: Callable[..., Any]) -> inspect.Signature:
    """Return the signature, or one that takes anything for a function written in C."""
    try:
        return inspect.signature(target)
    except ValueError:
        return inspect.signature(lambda **_: None)


def defaults(target: Callable[..., Any]) -> dict[str, Any]:
    """Return the arguments' defaults that YAML can hold exactly: numbers, flags, text and None."""
    return {
        name: parameter.default
        for name, parameter in signature(target).parameters.items()
        if type(parameter.default) in (int, float, bool, str, type(None))
    }


def default_of(owner: str, *, _node_: Node) -> Any:
    """Resolve `KEY: ${default:OWNER}` to the default of the argument KEY of a class or function.

    OWNER is a public name of this package, or a dotted path.
    """
    key = str(_node_._key())
    found = defaults(locate(key, owner if "." in owner else f"scorefilter.{owner}"))
    if key not in found:
        raise InputError(f"{owner} has no plain default for {key}, so give it a value")
    return found[key]


def instantiate(key: str, node: Any) -> Any:
    """Call each `_target_` in plain settings, at any depth. Unlike Hydra's, errors are one line."""
    if isinstance(node, list):
        return [instantiate(f"{key}.{index}", item) for index, item in enumerate(node)]
    if not isinstance(node, dict):
        return node
    arguments = {k: instantiate(f"{key}.{k}", v) for k, v in node.items() if k != "_target_"}
    if "_target_" not in node:
        return arguments
    target, partial = locate(key, node["_target_"]), arguments.pop("_partial_", False)
    try:
        (signature(target).bind_partial if partial else signature(target).bind)(**arguments)
    except TypeError as error:
        other = ", or pass the function itself with _partial_: true" * ("missing" in str(error))
        raise InputError(
            f"{key}: {node['_target_']} {error}. Check the keys of {key}{other}."
        ) from None
    if not partial:
        return target(**arguments)
    return functools.partial(target, **arguments) if arguments else target
