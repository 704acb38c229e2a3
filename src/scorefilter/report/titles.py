"""What scores are called when they go by field. The command reads this without matplotlib."""

# These are in the state's units, so one number for fields of different units would mean nothing.
IN_UNITS = ("rmse", "spread", "crps", "fair_crps")
MIXED = (*IN_UNITS, *(f"smoothed_{name}" for name in IN_UNITS))
# The scores of a longer forecast, and what a learned filter reports of its network.
LEAD_TITLES = {"rmse": "RMSE", "crps": "CRPS", "fair_crps": "Fair CRPS"}
LEARNING_TITLES = {
    "loss": "Training loss",
    "held_out": "Held-out loss",
    "gain": "Gain over the Gaussian part",
    "learned": "Weight of the network",
    "train_steps": "Optimiser steps",
}


def with_units(title: str, units: str) -> str:
    """Return a title with its units in brackets, unless there are none, which CF writes as 1."""
    return title if units.strip() in ("", "1") else f"{title} ({units})"


def printable(text: str) -> str:
    """Return a user's text on one line, with nothing that a terminal would act on."""
    return "".join(c if c.isprintable() else " " for c in text)
