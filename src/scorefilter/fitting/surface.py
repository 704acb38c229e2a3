"""A response surface: a smooth function, fitted to noisy values of the log-likelihood."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize

# Points up to this many radii of a region are used, and a step goes as far.
REACH = 1.5
# The skews that are tried, over each parameter's extent, and the sd of their prior.
SKEWS, USUAL_SKEW = np.linspace(-2, 2, 41), 0.7


@dataclass(frozen=True)
class Region:
    """A skewed ellipsoid: θ = centre + (exp(κw) − 1)/κ, where w = axes · z and |z| ≤ 1.

    The likelihood of a variance is far from quadratic in the variance, and that of a correlation is
    far from quadratic in any coordinate that removes its bounds. A fitted skew κ serves both.

    Shapes: `centre` and `skew` are (parameters,), and `axes` is (parameters, parameters).
    """

    centre: np.ndarray
    axes: np.ndarray
    skew: np.ndarray

    @property
    def extent(self) -> np.ndarray:
        """How far the ellipsoid reaches in each parameter, before the skew."""
        return np.linalg.norm(self.axes, axis=1)

    @property
    def _kappa(self) -> np.ndarray:
        return np.where(self.skew == 0, 1e-12, self.skew) / self.extent

    def outward(self, z: np.ndarray) -> np.ndarray:
        """Return θ for z (..., parameters)."""
        return self.centre + np.expm1(self._kappa * (z @ self.axes.T)) / self._kappa

    def inward(self, theta: np.ndarray) -> np.ndarray:
        """Return z for θ (points, parameters), which is not finite where the skew never reaches."""
        with np.errstate(all="ignore"):
            w = np.log1p(self._kappa * (theta - self.centre)) / self._kappa
            return w / self.extent @ np.linalg.inv(self.axes / self.extent[:, None]).T

    def slopes(self, z: np.ndarray) -> np.ndarray:
        """Return ∂θ/∂z (parameters, parameters) at z."""
        return np.exp(self._kappa * (self.axes @ z))[:, None] * self.axes


def _terms(z: np.ndarray) -> np.ndarray:
    first, second = np.triu_indices(z.shape[1])
    return np.column_stack([np.ones(len(z)), z, z[:, first] * z[:, second]])


def design(size: int, rng: np.random.Generator) -> np.ndarray:
    """Return points z (points, size) that, with the centre, fix a quadratic well.

    They are the ends of a few random sets of axes, the best of several tries.
    """

    def draw() -> np.ndarray:
        frames = np.linalg.qr(rng.normal(size=((size + 3) // 2, size, size)))[0]
        # Points on one sphere could not tell a skew from a slope.
        frames[1] *= 0.7
        return np.concatenate([*frames, *-frames])

    def worst(z: np.ndarray) -> float:
        return np.linalg.svd(_terms(np.vstack([z, np.zeros(size)])), compute_uv=False)[-1]

    return max((draw() for _ in range(10)), key=worst)


@dataclass(frozen=True)
class Surface:
    """level + gradient · z − zᵀ curvature z / 2, on a region.

    Attributes:
        scatter: The standard deviation of the values round the surface.
        leverage: The covariance of `gradient`, for values of unit variance.
    """

    region: Region
    level: float
    gradient: np.ndarray
    curvature: np.ndarray
    scatter: float
    leverage: np.ndarray

    @classmethod
    def fit(cls, region: Region, theta: np.ndarray, values: np.ndarray) -> "Surface":
        """Fit values (points,) at θ (points, parameters) by least squares, the skews included."""
        size, top = theta.shape[1], values.max()

        def solve(skew: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
            terms = _terms(replace(region, skew=skew).inward(theta))
            if not np.isfinite(terms).all():
                return np.inf, terms, terms
            weights = np.linalg.lstsq(terms, values - top)[0]
            return float(np.square(values - top - terms @ weights).sum()), weights, terms

        freedom, skew = max(1, len(values) - _terms(theta).shape[1]), region.skew

        def cost(skew: np.ndarray) -> float:
            return freedom * np.log(solve(skew)[0] + 1e-300) + np.square(skew / USUAL_SKEW).sum()

        for _, index in itertools.product(range(2), range(size)):
            skew = min((np.where(np.arange(size) == index, s, skew) for s in SKEWS), key=cost)
        squares, weights, terms = solve(skew)
        upper = np.zeros((size, size))
        upper[np.triu_indices(size)] = weights[1 + size :]
        return cls(
            region=replace(region, skew=skew),
            level=float(weights[0] + top),
            gradient=weights[1 : 1 + size],
            curvature=-(upper + upper.T),
            scatter=(squares / freedom) ** 0.5,
            leverage=np.linalg.pinv(terms.T @ terms)[1 : 1 + size, 1 : 1 + size],
        )

    def gain(self, z: np.ndarray) -> float:
        """Return the rise from the centre to z."""
        return float(self.gradient @ z - z @ self.curvature @ z / 2)

    def peak(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Return the z of the highest point within reach whose θ is in [low, high]."""
        region, scale = self.region, np.abs(self.gradient).max() + np.abs(self.curvature).max()

        def room(z: np.ndarray) -> np.ndarray:
            theta = region.outward(z.clip(-2 * REACH, 2 * REACH))
            gaps = np.concatenate([theta - low, high - theta]).clip(max=np.tile(region.extent, 2))
            return np.append(gaps / np.tile(region.extent, 2), REACH**2 - z @ z)

        found = minimize(
            lambda z: -self.gain(z) / (scale or 1),
            np.zeros(len(low)),
            method="SLSQP",
            constraints={"type": "ineq", "fun": room},
            tol=1e-12,
        ).x
        return np.nan_to_num(found) * REACH / max(REACH, float(np.linalg.norm(found)))
