"""Maximising a log-likelihood that is known only up to Monte Carlo noise.

A simplex search gets near the maximum, and stalls once its steps gain less than the noise. Response
surfaces go on from there. Each round spreads new runs over a region so wide that the log-likelihood
falls by several times the noise, fits a quadratic to all runs in it, and moves the region to the
peak. The noise then averages out, and the curvature gives standard errors.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize

from scorefilter.fitting.box import Box
from scorefilter.fitting.surface import REACH, Region, Surface, design

# Given θ and the number of a random stream, returns the log-likelihood, or −∞ if there is none.
Objective = Callable[[np.ndarray, int], float]

# The fall from a region's centre to its edge: in sd of the noise, and at least this if there is
# any noise, or else exactly this.
DEPTH, LEAST_DEPTH, EXACT_DEPTH = 6.0, 0.5, 0.0005
# Runs that differ by less than this count as exact.
ROUNDING = 1e-6
# A fit ends once noise is expected to cost no more than this much log-likelihood a parameter.
TOLERANCE = 0.05
# A round's runs go at most this share of the way to a bound.
APPROACH = 0.9
MAX_ROUNDS = 30


@dataclass(frozen=True)
class Maximum:
    """Where a search ended.

    Attributes:
        errors: (parameters,) standard errors. They are NaN on a bound, and after `trouble`.
        noise: The standard deviation of one run's log-likelihood there.
        trouble: Why the search did not converge, or None if it did.
    """

    theta: np.ndarray
    errors: np.ndarray
    value: float
    noise: float
    trouble: str | None = None


class Search:
    """One maximisation, which keeps every run that it makes."""

    def __init__(self, objective: Objective, box: Box, rng: np.random.Generator) -> None:
        self.objective, self.box, self.rng = objective, box, rng
        self.low, self.high = box.inner()
        self.size = len(box.names)
        self.points: list[np.ndarray] = []
        self.values: list[float] = []
        # One entry for each degree of freedom of the replicates, and the last surface's scatter.
        self.variances: list[float] = []
        self.scatter = 0.0

    @property
    def noise(self) -> float:
        """The standard deviation of one run, from the latest replicates."""
        noise = float(np.mean(self.variances[-16:])) ** 0.5
        # The scatter rests on more runs, but any lack of fit adds to it.
        return min(max(noise, self.scatter), 1.5 * noise)

    @property
    def least_depth(self) -> float:
        """The fall from a region's centre to its edge that shows the curvature above the noise."""
        return max(LEAST_DEPTH, DEPTH * self.noise) if self.noise else EXACT_DEPTH

    def run(self, theta: np.ndarray) -> float:
        """Return the log-likelihood at the nearest θ in the box, with new random numbers."""
        self.points.append(theta.clip(self.low, self.high))
        self.values.append(self.objective(self.points[-1], len(self.points)))
        return self.values[-1]

    def replicate(self, theta: np.ndarray, count: int = 5) -> float:
        """Return the mean of a few runs at θ, and note their variance."""
        values = np.array([self.run(theta) for _ in range(count)])
        sound = values[np.isfinite(values)]
        variance = float((sound - sound[0]).var(ddof=1)) if len(sound) > 1 else 0.0
        self.variances += [variance if variance > ROUNDING**2 else 0.0] * (count - 1)
        return float(sound.mean()) if len(sound) else -math.inf

    def _locate(self) -> Region:
        """Return a first region. It is infinite in any parameter that has no effect."""
        centre, level = self._approach()
        extent = [self._extent(centre, level, k, self.least_depth) for k in range(self.size)]
        return Region(centre, np.diag(extent), np.zeros(self.size))

    def maximise(self, runs: int) -> Maximum:
        """Search from the box's start.

        With noise, the last surface must rest on `runs` runs for each of its coefficients.
        """
        region = self._locate()
        if (idle := np.isinf(region.extent)).any():
            name = self.box.names[idle.argmax()]
            return self._failed(region.centre, f"the likelihood hardly depends on {name}")
        depth, share = self.least_depth, 1.0
        for _ in range(MAX_ROUNDS):
            theta, values = self._explore(region)
            least = self.least_depth
            surface = Surface.fit(region, theta, values) if np.isfinite(values).all() else None
            if surface is None or surface.scatter > 2.2 * self.noise + 0.1 * depth:
                # The region is too wide for a quadratic, or reaches where the model fails.
                region = replace(region, centre=theta[values.argmax()], axes=region.axes / 2)
                share, depth = max(0.7 * share, 0.3), max(0.3 * least, depth / 2)
                continue
            self.scatter = surface.scatter
            z = surface.peak(self.low, self.high)
            peak = surface.region.outward(z).clip(self.low, self.high)
            held = np.minimum(peak - self.low, self.high - peak) < 1e-6 * region.extent
            found = self._settled(surface, z, peak, held, share * least)
            enough = len(values) >= runs * math.comb(self.size + 2, 2) or not self.noise
            if found is not None and enough:
                return found
            # Far from the maximum, a region as deep as the last gain lets the steps grow.
            depth = max(share * least, surface.gain(z))
            region = _reshaped(surface, z, peak, held, depth)
        return self._failed(region.centre, f"no single peak was found in {len(self.values)} runs")

    def _failed(self, theta: np.ndarray, trouble: str) -> Maximum:
        best = self.points[int(np.argmax(self.values))]
        value = self.replicate(theta)
        if value < max(self.values) - 5 * self.noise:
            theta, value = best, self.replicate(best)
        return Maximum(theta, np.full(self.size, np.nan), value, self.noise, trouble)

    def _approach(self) -> tuple[np.ndarray, float]:
        """Return a point near the maximum and its value, by Nelder–Mead with one random stream."""
        u = np.zeros(self.size)
        self.replicate(self.box.start, 3)
        while True:
            noise = self.noise
            options = {
                "initial_simplex": u + np.eye(self.size + 1, self.size, -1),
                "fatol": max(0.05, 2 * noise),
                "xatol": math.inf,
                "maxfev": (25 if noise else 100) * self.size,
                "adaptive": self.size > 2,
            }
            u = minimize(
                lambda u: min(-self.objective(self.box.unfold(u), 0), 1e300),
                u,
                method="Nelder-Mead",
                options=options,
            ).x
            self.variances.clear()
            level = self.replicate(self.box.unfold(u))
            # At a poor start the noise is large, and so the search stopped early.
            if noise <= max(1, 3 * self.noise):
                return self.box.unfold(u), level

    def _extent(self, centre: np.ndarray, level: float, index: int, depth: float) -> float:
        """Return how far one parameter moves to change the value by `depth`, which may be ∞."""
        value, low, high = centre[index], self.box.low[index], self.box.high[index]
        step = min(abs(value) or abs(self.box.start[index]) or 1, high - low) / 4
        unit, narrow, wide = np.eye(self.size)[index], 0.0, math.inf
        for _ in range(16):
            changes = [abs(self.run(centre + sign * step * unit) - level) for sign in (1, -1)]
            change = max(filter(math.isfinite, changes), default=math.inf)
            # A smaller change could be noise alone.
            if 1.5 * depth < change < 12 * depth:
                return step * (depth / change) ** 0.5
            narrow, wide = (step, wide) if change < 4 * depth else (narrow, step)
            if narrow > high - low or wide < 2 * narrow:
                return min(narrow or step, high - low) if change else math.inf
            step *= np.clip((4 * depth / max(change, 1e-300)) ** 0.5, 0.03, 30)
            step = step if narrow < step < wide else (narrow * wide) ** 0.5
        return wide

    def _explore(self, region: Region) -> tuple[np.ndarray, np.ndarray]:
        """Make a round of runs, and return the points and values of all that lie in the region."""
        first = len(self.points)
        self.replicate(region.centre, 2) if any(self.variances) else self.run(region.centre)
        # The likelihood may plunge just before a bound, as it does for a variance near zero.
        low, high = (region.centre + APPROACH * (b - region.centre) for b in (self.low, self.high))
        for z in design(self.size, self.rng):
            self.run(region.outward(z).clip(low, high))
        theta, values = np.array(self.points), np.array(self.values)
        near = (np.linalg.norm(region.inward(theta), axis=1) < REACH) & np.isfinite(values)
        level = values[first]
        near &= ((theta >= low) & (theta <= high)).all(1) | (values > level - 2 * self.least_depth)
        near[first:] = True
        return theta[near], values[near]

    def _settled(
        self, surface: Surface, z: np.ndarray, peak: np.ndarray, held: np.ndarray, depth: float
    ) -> Maximum | None:
        """Return the maximum, if the surface has it well inside a region of the right depth."""
        slopes = surface.region.slopes(z)
        # The directions of z in which the parameters that are `held` on a bound do not move.
        free = np.linalg.svd(slopes[held] / surface.region.extent[held, None])[2][held.sum() :].T
        curvature = free.T @ surface.curvature @ free
        falls = np.linalg.eigvalsh(curvature) / 2
        exact = not self.noise
        least = depth / 2 if exact else max(depth / 3, 1.5 * surface.scatter)
        steepness = _steepness(surface, z, held, depth)
        gentlest = np.linalg.eigvalsh(steepness)[0] / 2
        if np.linalg.norm(z) > (0.2 if exact else 0.6) or min([gentlest, *falls]) < least:
            return None
        covariance = free @ np.linalg.inv(curvature) @ free.T
        cost = surface.scatter**2 * np.trace(np.linalg.solve(steepness, surface.leverage)) / 2
        if (falls > 4 * depth).any() or cost > TOLERANCE * self.size:
            return None
        errors = np.where(held, np.nan, np.abs(np.diag(slopes @ covariance @ slopes.T)) ** 0.5)
        value = self.run(peak) if exact else surface.level + surface.gain(z)
        return Maximum(peak, errors, value, 0.0 if exact else surface.scatter)


def _steepness(surface: Surface, z: np.ndarray, held: np.ndarray, depth: float) -> np.ndarray:
    """Return the curvature, plus the one that would fall as far as the slope does from a bound."""
    slopes = surface.region.slopes(z) / surface.region.extent[:, None]
    pulls = np.linalg.solve(slopes.T, surface.gradient - surface.curvature @ z)
    rows = (pulls[:, None] * slopes)[held]
    return surface.curvature + 2 * rows.T @ rows / depth


def _reshaped(
    surface: Surface, z: np.ndarray, peak: np.ndarray, held: np.ndarray, depth: float
) -> Region:
    """Return the region round the peak at whose edge the surface has fallen by about `depth`."""
    values, vectors = np.linalg.eigh(_steepness(surface, z, held, depth))
    factors = np.sqrt(2 * depth / values.clip(min=1e-300)).clip(0.25, 2)
    return Region(peak, surface.region.slopes(z) @ vectors * factors, surface.region.skew)
