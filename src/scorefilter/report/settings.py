"""A job's resolved config as flat settings."""

from typing import Any

# These hold nothing that another key does not, or nothing that reaches the results.
_LEFT_OUT = (
    *("tuning", "filter.network", "filter.name", "filter.guidance.name"),
    *("logger", "hydra", "keep_models", "format_version", "sha256"),
)


def flatten(config: Any) -> dict[str, Any]:
    """Return the settings under dotted keys. `model` and `filter` hold the names of the two."""
    names = {
        "model": str(config["model"].get("_target_", "model")).rpartition(".")[2],
        "filter": str(config["filter"].get("name", "filter")),
    }
    return names | _leaves(config, "")


def _leaves(node: dict[str, Any], prefix: str) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name, value in node.items():
        key = f"{prefix}{name}"
        if key not in _LEFT_OUT and name != "_target_":
            found |= _leaves(value, f"{key}.") if isinstance(value, dict) else {key: value}
    return found
