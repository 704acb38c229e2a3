"""Warnings about a run that need no truth."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from scorefilter.errors import warn
from scorefilter.filters.base import Filter, State
from scorefilter.filters.innovations import forecast_readings
from scorefilter.models.model import Model
from scorefilter.observations.quality import AGREEMENT, REJECTED
from scorefilter.observations.sources import Observations
from scorefilter.run.checks import CHECKS, WINDOW, History, Step

# A parameter is learned once its variance is below this share of what no information would leave.
LEARNED = 0.5
# Where the length of the run is unknown, it has this many updates to get there.
PATIENCE = 100
# A run warns so many times of rejected stations.
MOST_NAMED = 5
# A field has withered if its variance falls to this share while the number of updates doubles, from
# 16 on. Observations of a field that does not change would leave a half.
WITHERED = 0.2
# Moving a record in time matters if the forecast changes meanwhile by this many times its error.
MOVED = 1.0


@dataclass
class Monitor(History):
    """Flags each step by the `CHECKS`, and warns once a run of each kind of trouble.

    Attributes:
        warned: The kinds that have been warned of.
        named: The stations whose rejection has been warned of.
        unlearned: For each parameter not yet learned, the variance that no information would leave.
        octave: Each field's variance when the count was last a power of two.
        chance: The share of a variance that chance correlations have left since then.
    """

    warned: list[str] = field(default_factory=list)
    named: list[str] = field(default_factory=list)
    unlearned: dict[str, float] = field(default_factory=dict)
    octave: list[float] = field(default_factory=list)
    chance: float = 1.0

    @classmethod
    def of(cls, model: Model) -> "Monitor":
        """Return the monitor for a run that starts from the model's prior."""
        free = model.dynamics.free
        variances = model.prior.std[model.dim - len(free) :].square().tolist()
        return cls(unlearned=dict(zip(free, variances, strict=True)))

    def look(
        self,
        model: Model,
        time: float,
        y: np.ndarray,
        record: dict[str, Any],
        checked: bool = False,
    ) -> dict[str, float]:
        """Return the step's `nis` and flags, given its readings y (sensors,).

        They are `checked` if the background check is on.
        """
        if record["blown_up"]:
            self._flag(
                "blown_up",
                f"{record['blown_up']} forecast samples blew up before time {time:g} and were "
                "replaced. Use a narrower prior or shorter steps",
            )
        found = {"nis": np.nan, "outlier": 0, "lost": 0, "too_few": 0}
        used = np.flatnonzero(~np.isnan(record["innovation"]))
        if not len(used):
            return found
        self.count += 1
        sizes = np.abs(record["innovation"][used])
        found["nis"] = float(np.square(sizes).sum()) / len(used)
        step = Step(model, time, y, record | found, used, sizes, checked)
        for kind, check in CHECKS:
            if (message := check(self, step)) is not None:
                step.record[kind] = found[kind] = 1
                self._flag(kind, message)
        self.troubled = bool(found["lost"] or found["too_few"])
        self._follow_parameters(model, time, record)
        self._follow_fields(model, time, record)
        return found

    def name_rejected(self, given: Observations, record: dict[str, Any]) -> None:
        """Warn of a station whose rejected record may have been right, unlike a gross error."""
        # Fixed sensors are checked only on request.
        if given.sensors.fixed or given.reject == np.inf or len(self.named) >= MOST_NAMED:
            return
        sizes = np.abs(record["innovation"])
        doubtful = (record["observation_status"] == REJECTED) & (sizes <= AGREEMENT * given.reject)
        for row in sorted(np.flatnonzero(doubtful).tolist(), key=sizes.__getitem__):
            if (label := given.sensors.label(row)) not in self.named:
                self.named.append(label)
                warn(
                    f"The background check rejected {float(given.y[row]):g} from {label} at time "
                    f"{given.time:g}, {sizes[row]:.0f} sd from its forecast "
                    f"{record['predicted'][row]:g}. It may be real, so the station's next report "
                    "is taken if it agrees. To take such jumps at once, raise reject. The feedback "
                    "lists every rejection."
                )
                return

    def question_transforms(self, model: Model, forecast: State) -> None:
        """Warn of a forecast that suits its logarithm badly."""
        if model.transforms is None or "strays" in self.warned:
            return
        if (message := model.transforms.strays(forecast.samples)) is not None:
            self.warned.append("strays")
            warn(f"{message}. This was first seen at time {forecast.time:g}.")

    def question_timing(
        self, given: Observations, filter: Filter, before: State, record: dict[str, Any]
    ) -> None:
        """Warn of what `timing=nearest` ignores, given the analysis `before` this step's."""
        if given.lasting and "lasting" not in self.warned:
            self.warned.append("lasting")
            warn(
                f"Records at time {given.time:g} have a duration, which is ignored: each is taken "
                "for an instant. To compare it with the mean over that span, give timing=exact."
            )
        gap = given.time - before.time
        if given.moved is None or not (gap and given.moved.any()) or "moved" in self.warned:
            return
        earlier = forecast_readings(given.sensors, filter.typical(before), before.time)
        changes = np.abs((record["predicted"] - earlier.cpu().numpy()) * given.moved / gap)
        sizes = np.nan_to_num(changes / record["observation_std"])
        if sizes.max() > MOVED:
            self.warned.append("moved")
            row = int(sizes.argmax())
            warn(
                f"A record was moved by {abs(given.moved[row]):g} to the analysis at time "
                f"{given.time:g}, but over that long the forecast for {given.sensors.label(row)} "
                f"changes by {sizes[row]:.1f} times its error. Give timing=exact, or a shorter dt."
            )

    def finish(self, time: float) -> None:
        """Warn of parameters about which the readings so far have taught the filter nothing."""
        if self.unlearned and self.count >= WINDOW and "unlearned" not in self.warned:
            self.warned.append("unlearned")
            warn(
                f"By time {time:g} the filter has not learned {', '.join(self.unlearned)}: the "
                "estimate is still mostly the prior. The readings may say little about it. If it "
                "sets the size of a noise, no ensemble Kalman filter can learn it: use bootstrap, "
                "apf or fit."
            )

    def _follow_parameters(self, model: Model, time: float, record: dict[str, Any]) -> None:
        free = model.dynamics.free
        for index, (name, walk) in enumerate(free.items(), model.dim - len(free)):
            if name in self.unlearned:
                # Inflation could pass any variance off as learned, so only losses are counted.
                kept = min(1.0, record.get("variance_kept", 1.0))
                self.unlearned[name] = (self.unlearned[name] + walk**2) * kept
                if record["std"][index] ** 2 < LEARNED * self.unlearned[name]:
                    del self.unlearned[name]
        if self.count == PATIENCE:
            self.finish(time)

    def _follow_fields(self, model: Model, time: float, record: dict[str, Any]) -> None:
        """Warn of a field that loses its spread by chance, while another keeps its own."""
        geometry = model.geometry
        if geometry is None or geometry.fields < 2 or "withered" in self.warned:
            return
        self.chance *= min(1.0, record.get("variance_kept", 1.0))
        if self.count < 16 or self.count.bit_count() > 1:
            return
        before, chance = np.array(self.octave), self.chance
        self.octave = [float(np.square(record["std"][own]).mean()) for own in geometry.slices]
        self.chance = 1.0
        if not (varied := np.flatnonzero(before)).size:
            return
        left = np.array(self.octave)[varied] / before[varied]
        if chance < 2 * left.min() < 2 * WITHERED and left.max() > 0.5:
            self.warned.append("withered")
            warn(
                f"By time {time:g} the field {geometry.names[varied[left.argmin()]]} keeps "
                "losing its spread, no faster than chance correlations would remove it. If no "
                "sensor reads it, that spread is far below its error. Use hybrid, or relaxation."
            )

    def _flag(self, kind: str, message: str) -> None:
        if kind not in self.warned:
            self.warned.append(kind)
            warn(f"{message}; {kind!r} in the results marks every such step.")
