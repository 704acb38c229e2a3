"""Linear Gaussian models, which the Kalman filter solves exactly."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from scorefilter.errors import InputError
from scorefilter.models.builtin.settings import built_in
from scorefilter.models.dynamics import STEP_TOLERANCE, Draw, Dynamics, is_rounding
from scorefilter.models.model import Model, infer_dim
from scorefilter.numerics import checks
from scorefilter.numerics.covariance import as_matrix, as_tensor, square_root
from scorefilter.numerics.signatures import require_time

MAX_DIM = 10_000
# Finding the continuous-time model costs dim⁶.
MAX_CONTINUOUS_DIM = 20


@dataclass(frozen=True, kw_only=True)
class LinearDynamics(Dynamics):
    """X' = A X + B u + N(0, Q) over each unit of time."""

    matrix: Callable[[float], Tensor]
    control_matrix: Callable[[float], Tensor] | None = None

    def divide(self, start: float, end: float) -> tuple[int, float]:
        """Return the number of whole steps in a gap, and the fraction of a step left over."""
        gap = end - start
        count = int(gap + STEP_TOLERANCE)
        super().divide(start, start + count)
        if is_rounding(gap - count, end, 1):
            return count, 0.0
        whole = math.floor(gap)
        if self._over(start + whole, gap - whole) is not None:
            return whole, gap - whole
        if count and gap - count < STEP_TOLERANCE:
            return count, 0.0
        raise InputError(
            f"The gap from time {start:g} to {end:g} is not a whole number of steps, and no "
            f"continuous-time model of up to {MAX_CONTINUOUS_DIM} variables has this "
            "transition_matrix and process_cov. Use whole-number times, or write the dynamics as "
            "a Model whose transition takes dt."
        )

    def factors(
        self, start: float, end: float, device: torch.device
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield A and Q^½, each (dim, dim), for every step from `start` to `end`."""
        return ((matrix, root) for matrix, root, _ in self.terms(start, end, device))

    def terms(
        self, start: float, end: float, device: torch.device
    ) -> Iterator[tuple[Tensor, Tensor, Tensor | None]]:
        """Yield those, and B u (dim,) or None if there is no control."""
        for first, last, control in self.pieces(start, end):
            count, rest = self.divide(first, last)
            for time in (first + k for k in range(count)):
                root = self.noise.at(time, device).root
                yield self.matrix(time).to(device), root, self._push(time, 1, control, device)
            if rest and (part := self._over(first + count, rest)):
                push = self._push(first + count, rest, control, device)
                yield part[0].to(device), part[1].to(device), push

    def cross(self, x: Tensor, start: float, end: float, draw: Draw | None) -> Tensor:
        for matrix, root, push in self.terms(start, end, x.device):
            x = x @ matrix.T if push is None else x @ matrix.T + push
            if draw is not None:
                x = x + draw(x, x.shape[1]) @ root.T
            x = self.confine(x)
        return x

    def _push(
        self, time: float, fraction: float, control: Tensor | None, device: torch.device
    ) -> Tensor | None:
        """Return what a control that is held for this fraction of a step adds to the state."""
        if self.control_matrix is None or control is None:
            return None
        gains = self.control_matrix(time)
        if gains.shape[1] != len(control):
            raise InputError(
                f"control_matrix has {gains.shape[1]} columns, but the controls have "
                f"{len(control)}. Give it one for each input."
            )
        push, a = gains @ control, self.matrix(time).numpy()
        if fraction == 1 or np.array_equal(a, np.eye(len(a))):
            return (fraction * push).to(device)
        q = self.noise.at(time, torch.device("cpu")).dense().numpy()
        return (_share_of_push(a.tobytes(), q.tobytes(), len(a), fraction) @ push).to(device)

    def _over(self, time: float, fraction: float) -> tuple[Tensor, Tensor] | None:
        """Return A and Q^½ over part of a step, or None if (A, Q) has no continuous form."""
        a = self.matrix(time).numpy()
        q = self.noise.at(time, torch.device("cpu")).dense().numpy()
        if np.array_equal(a, np.eye(len(a))):
            return torch.from_numpy(a), square_root(torch.from_numpy(q * fraction))
        if len(a) > MAX_CONTINUOUS_DIM:
            return None
        return _part_of_step(a.tobytes(), q.tobytes(), len(a), fraction)


@lru_cache(maxsize=4)
def _continuous(a_bytes: bytes, q_bytes: bytes, dim: int) -> tuple[np.ndarray, ...] | None:
    """Return the units of the variables, and in those units F and W of dX = F X dt + W^½ dB.

    F = log A. The noise over a step, Q = ∫₀¹ exp(Fs) W exp(Fs)ᵀ ds, is linear in W and so fixes it.
    """
    from scipy.linalg import expm, logm, matrix_balance  # Slow to import, and rarely needed.

    a, q = (np.frombuffer(data).reshape(dim, dim) for data in (a_bytes, q_bytes))
    # In the user's units, rounding in a large variable would swamp the noise of a small one.
    units = np.sqrt(q.diagonal())
    if not units.all():
        units = matrix_balance(a, permute=False, separate=True)[1][0]
    a, q = a * units / units[:, None], q / units / units[:, None]
    values = np.linalg.eigvals(a)
    if ((values.imag == 0) & (values.real <= 0)).any():
        return None
    f, eye, size = logm(a).real, np.eye(dim), dim * dim
    flow = np.zeros((2 * size, 2 * size))
    flow[:size] = np.hstack([np.kron(f, eye) + np.kron(eye, f), np.eye(size)])
    return units, f, np.linalg.lstsq(expm(flow)[:size, size:], q.ravel())[0].reshape(dim, dim)


@lru_cache(maxsize=64)
def _part_of_step(a: bytes, q: bytes, dim: int, fraction: float) -> tuple[Tensor, Tensor] | None:
    """Return exp(Fh) and Q(h)^½ for h = `fraction`, by Van Loan's block exponential."""
    from scipy.linalg import expm

    found = _continuous(a, q, dim)
    if found is None:
        return None
    units, f, density = found
    # The block holds exp(−Fh), so fast decay is taken in short steps that are then doubled.
    doublings = math.ceil(math.log2(max(1, np.abs(f).max())))
    blocks = expm(np.block([[-f, density], [np.zeros_like(f), f.T]]) * fraction / 2**doublings)
    matrix = blocks[dim:, dim:].T
    noise = matrix @ blocks[:dim, dim:]
    for _ in range(doublings):
        matrix, noise = matrix @ matrix, matrix @ noise @ matrix.T + noise
    if np.linalg.eigvalsh(noise)[0] < -1e-9 * np.abs(noise).max():
        return None
    root = square_root(torch.from_numpy(noise * units * units[:, None]))
    return torch.from_numpy(matrix * units[:, None] / units), root


@lru_cache(maxsize=64)
def _share_of_push(a: bytes, q: bytes, dim: int, fraction: float) -> Tensor:
    """Return J(h) J(1)⁻¹ for h = `fraction`, where J(h) = ∫₀ʰ exp(Fs) ds."""
    from scipy.linalg import expm

    found = _continuous(a, q, dim)
    assert found is not None
    units, f, _ = found
    block = np.block([[f, np.eye(dim)], [np.zeros((dim, 2 * dim))]])
    part, whole = (expm(block * length)[:dim, dim:] for length in (fraction, 1))
    return torch.from_numpy(np.linalg.solve(whole, part) * units[:, None] / units)


def _gains_at(value: Any, dim: int) -> Callable[[float], Tensor]:
    """Return B (dim, inputs) as a function of t. A list is one input's column."""
    if callable(value):
        require_time("control_matrix", value, "For one that depends on the state, write a Model")
        return lambda t: _gains_at(value(t), dim)(t)
    gains = as_tensor("control_matrix", value)
    gains = gains[:, None] if gains.ndim == 1 and dim > 1 else gains
    return _matrix_at("control_matrix", gains, dim, gains.shape[-1] if gains.ndim else dim)


def _matrix_at(name: str, value: Any, rows: int | None, dim: int) -> Callable[[float], Tensor]:
    if callable(value):
        require_time(name, value, "For a matrix that depends on the state, write a Model")
        return lambda t: as_matrix(name, value(t), rows, dim)
    fixed = as_matrix(name, value, rows, dim)
    return lambda t: fixed


@torch.inference_mode(False)
def linear(
    dim: int | None = None,
    beta: float = 1.0,
    transition_matrix: Any = 1.0,
    observation_matrix: Any = None,
    process_cov: Any = None,
    *,
    control_matrix: Any = None,
    **settings: Any,
) -> Model:
    """Return X' = A X + B u + N(0, Q) and Y = H X + N(0, Σ), with dt = 1.

    Args:
        beta: Gives Q = β²I where `process_cov` is unset.
        transition_matrix, observation_matrix, process_cov: A, H and Q: each a matrix, a multiple
            of the identity, or a function of t. A and Q get the time at which a step starts.
        control_matrix: B (dim, inputs), given in the same ways, for a model with `controls` u.
        settings: Arguments of `Model`.
    """
    if settings.get("dt", 1) != 1 or settings.get("substeps", 1) != 1:
        raise InputError("A linear model takes one step of dt=1. Give times in its steps.")
    for name in settings.keys() & {"transition", "drift", "parameters"}:
        raise InputError(f"A linear model has matrices, and no {name}. Write it as a Model.")
    if dim is None:
        stating = ("geometry", "names", "prior_samples")
        keys = (*stating, "prior_mean", "prior_std", "prior_cov", "process_std")
        matrices = (transition_matrix, observation_matrix, process_cov)
        dim = infer_dim(*map(settings.get, keys), *matrices)
    if checks.whole("dim", dim) > MAX_DIM:
        raise InputError(f"A linear model holds dim × dim matrices; keep dim to {MAX_DIM:,}.")
    if observation_matrix is not None:
        if settings.get("observed") is not None or settings.get("observe") is not None:
            raise InputError("Give observation_matrix or else observed and observe, not both.")
        if settings.get("likelihood") is not None:
            raise InputError("likelihood replaces observation_matrix. Apply the matrix inside it.")
        sensors = _matrix_at("observation_matrix", observation_matrix, None, dim)
        settings["observe"] = lambda x, t: x @ sensors(t).to(x.device).T
    matrix = _matrix_at("transition_matrix", transition_matrix, dim, dim)
    defaults = {"dim": dim, "transition": lambda x, t: x @ matrix(t).T, "obs_std": 1.0}
    gains = None if control_matrix is None else _gains_at(control_matrix, dim)
    if gains is not None:
        defaults["transition"] = lambda x, t, control: x @ matrix(t).T + gains(t) @ control
    model = built_in(defaults | {"process_cov": process_cov}, beta, settings)
    shared = {f.name: getattr(model.dynamics, f.name) for f in fields(Dynamics)}
    model.dynamics = LinearDynamics(**shared, matrix=matrix, control_matrix=gains)
    if observation_matrix is not None:
        model.sensors = replace(model.sensors, linear=True)
    return model
