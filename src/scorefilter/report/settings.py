"""A job's resolved config as flat settings."""

from typing import Any

# These hold nothing that another key does not, or nothing that reaches the results.
_LEFT_OUT = (
    *("tuning", "filter.name", "filter.guidance.name"),
    *("logger", "hydra", "keep_models", "objective", "format_version", "sha256"),
)
# Parts of a score filter that only their `_target_` tells apart, and how its name ends.
_PARTS = {"schedule": "Schedule", "sampler": "_sampler", "loss": "_loss"}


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
    if "guidance" in config["filter"]:
        # A run that stored no schedule had the linear one.
        parts = {"schedule": {"_target_": "scorefilter.LinearSchedule"}} | config["filter"]
        for part, suffix in _PARTS.items():
            if isinstance(node := parts.get(part), dict) and is_built_in(node.get("_target_")):
                name = node["_target_"].rpartition(".")[2]
                names[f"filter.{part}"] = name.removesuffix(suffix).lower()
    # A filter's network is usually the group `network` over again, but need not be.
    repeated = config["filter"].get("network") == config.get("network")
    left_out = tuple(f"{key}." for key in (*_LEFT_OUT, *["filter.network"] * repeated))
    # Runs from before the key existed are pooled with those that leave it at its default.
    config = {**config, "burn_in": config.get("burn_in", 0)}
    return names | {
        key: value
        for key, value in flatten(config).items()
        if not f"{key}.".startswith(left_out)
        and not key.endswith("._partial_")
        and not (key.endswith("._target_") and is_built_in(value))
    }


def is_built_in(target: object) -> bool:
    """Return whether a config's `_target_` names something of this package, not a user's own."""
    return str(target).startswith("scorefilter.")
