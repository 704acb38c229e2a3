"""A job's resolved config as flat settings."""

from typing import Any

# These hold nothing that another key does not, or nothing that reaches the results.
_LEFT_OUT = (
    *("tuning", "filter.network", "filter.name", "filter.guidance.name"),
    *("logger", "hydra", "keep_models", "format_version", "sha256"),
)


def flatten(tree: dict[Any, Any], prefix: str = "") -> dict[str, Any]:
    """Return nested settings under dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        name = f"{prefix}{key}"
        flat |= flatten(value, f"{name}.") if isinstance(value, dict) else {name: value}
    return flat


def job_settings(config: Any) -> dict[str, Any]:
    """Return the settings under dotted keys. `model` and `filter` hold the names of the two."""
    names = {
        "model": str(config["model"].get("_target_", "model")).rpartition(".")[2],
        "filter": str(config["filter"].get("name", "filter")),
    }
    return names | {key: value for key, value in flatten(config).items() if _shown(key)}


def _shown(key: str) -> bool:
    left_out = any(f"{key}.".startswith(f"{name}.") for name in _LEFT_OUT)
    return not left_out and not key.endswith("._target_")
