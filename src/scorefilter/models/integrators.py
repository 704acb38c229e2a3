"""One step of dx/dt = f(x, t). Shapes: x (samples, dim) gives (samples, dim)."""

from collections.abc import Callable

from torch import Tensor

Drift = Callable[[Tensor, float], Tensor]
Integrator = Callable[[Drift, Tensor, float, float], Tensor]


def euler(f: Drift, x: Tensor, t: float, dt: float) -> Tensor:
    """Return x + dt·f(x, t)."""
    return x.add(f(x, t), alpha=dt)


def rk4(f: Drift, x: Tensor, t: float, dt: float) -> Tensor:
    """Return the classical Runge–Kutta step x + dt·(k₁ + 2k₂ + 2k₃ + k₄)/6."""
    k1 = f(x, t)
    k2 = f(x.add(k1, alpha=dt / 2), t + dt / 2)
    k3 = f(x.add(k2, alpha=dt / 2), t + dt / 2)
    k4 = f(x.add(k3, alpha=dt), t + dt)
    return x.add((k1 + k4).add(k2 + k3, alpha=2), alpha=dt / 6)


INTEGRATORS: dict[str, Integrator] = {"euler": euler, "rk4": rk4}
