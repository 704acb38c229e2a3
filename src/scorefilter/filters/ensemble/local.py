"""The local analysis of Hunt, Kostelich and Szunyogh (2007), on any geometry.

Each node has an analysis of its own, in which a reading's precision is multiplied by the taper of
its distance. One solve serves every field, and cells between nodes interpolate their transforms.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from scorefilter.errors import InputError
from scorefilter.filters.ensemble.analysis import STIFF, singular
from scorefilter.geometry.windows import Window
from scorefilter.models.model import Model
from scorefilter.numerics.moments import centre
from scorefilter.observations.likelihood import Likelihood


def require_positions(model: Model) -> None:
    """Raise `InputError` unless the model says where its variables and sensors are."""
    if not model.sensors.placed:
        raise InputError(
            "A radius needs a model with a geometry (or ring=True), and sensors that are placed by "
            "observed or stations. For this model, use enkf with no radius."
        )


def tapered(scaled: Tensor, window: Window) -> Tensor:
    """Return (nodes, near, samples): the rows of independent readings that each node sees."""
    # This is ten times as fast as scaled[window.sensors].
    rows = scaled.index_select(0, window.sensors.flatten()).unflatten(0, window.sensors.shape)
    return rows.mul_(window.root_weight[..., None])


class Readings:
    """Values with one entry a reading, whitened and tapered within each window."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood, correlation = likelihood, likelihood.noise.correlation
        if correlation is not None:
            correlation = likelihood.scatter(likelihood.scatter(correlation, 0).T, 0).clone()
            correlation.fill_diagonal_(1)
        self.correlation = correlation

    def scaled(self, values: Tensor) -> Tensor:
        """Turn (samples, m) into (sensors, samples) in noise sd. A missing row is zero."""
        return self.likelihood.scatter(values / self.likelihood.noise.std, 0).T.contiguous()

    def near(self, scaled: Tensor, window: Window) -> Tensor:
        """Return (nodes, near, samples): the rows of `scaled` that each node sees."""
        local = tapered(scaled, window)
        if self.correlation is None:
            return local
        # Padding may repeat a sensor, so it is made independent of the rest.
        real = window.root_weight > 0
        among = self.correlation[window.sensors[..., None], window.sensors[:, None]]
        among = among * (real[..., None] & real[:, None]) + torch.diag_embed(~real)
        return torch.linalg.solve_triangular(torch.linalg.cholesky(among), local, upper=False)


class Patches:
    """Cuts an ensemble into each node's patch, and blends the nodes' results back into one.

    Estimated parameters act everywhere, so every node analyses them, and their result is the mean
    over the nodes that have a sensor near.
    """

    def __init__(self, x: Tensor, placed: int) -> None:
        """Take x (samples, dim), of whose variables the first `placed` are in the geometry."""
        self.rows, self.placed = x.T.contiguous(), placed
        self._sum: Tensor | None = None
        self._votes = x.new_zeros(())

    def cut(self, window: Window) -> Tensor:
        """Return (nodes, patch + parameters, samples)."""
        patch = self.rows[window.variables]
        if self.placed == len(self.rows):
            return patch
        return torch.cat([patch, self.rows[self.placed :].expand(len(patch), -1, -1)], 1)

    def add(self, window: Window, values: Tensor) -> None:
        """Take in results (nodes, patch + parameters, columns)."""
        if self._sum is None:
            self._sum = values.new_zeros(len(self.rows), values.shape[2])
        patch = window.variables.shape[1]
        shared = values[:, :patch] * window.share[..., None].to(values)
        self._sum.index_add_(0, window.variables.flatten(), shared.flatten(0, 1))
        if self.placed < len(self.rows):
            votes = window.root_weight.square().sum(1) + 1e-9
            self._sum[self.placed :] += torch.einsum(
                "n,npc->pc", votes.to(values), values[:, patch:]
            )
            self._votes = self._votes + votes.sum()

    def blended(self) -> Tensor:
        """Return (columns, dim), once every node has been added."""
        assert self._sum is not None
        self._sum[self.placed :] /= self._votes
        return self._sum.T


@dataclass(frozen=True)
class LocalSolve:
    """All that the analysis at any node needs of the observations.

    Attributes:
        rows: (sensors, samples + pulls) in units of √(samples − 1) noise sd: the anomalies of g(x),
            then y − g(x) + ε for each member or, for the square root, the mean of y − g(x).
        variance: (sensors,) that of g(x) over the noise's, if the taper is regulated.
        near: Gives the `rows` that the nodes of a window see.
    """

    rows: Tensor
    samples: int
    square_root: bool
    variance: Tensor | None
    near: Callable[[Tensor, Window], Tensor]

    @classmethod
    def of(
        cls, x: Tensor, likelihood: Likelihood, perturbations: Tensor | None, regulated: bool
    ) -> "LocalSolve":
        """Prepare for the ensemble x (samples, dim), with whitened `perturbations` (samples, m)."""
        readings, correlation = Readings(likelihood), likelihood.noise.correlation
        scaled = readings.scaled(likelihood.ensemble_residual(x))
        pulls = mean = scaled.mean(1, keepdim=True)
        if perturbations is not None:
            if correlation is not None:
                perturbations = perturbations @ torch.linalg.cholesky(correlation).T
            pulls = scaled + likelihood.scatter(perturbations, 0).T
        rows = torch.cat([mean - scaled, pulls], 1) / math.sqrt(len(x) - 1)
        # The plain function holds no geometry, and so is cheap to send to a worker.
        near = tapered if correlation is None else readings.near
        return cls(rows, len(x), perturbations is None, scaled.var(1) if regulated else None, near)

    def moves(self, window: Window, anomalies: Tensor) -> tuple[Tensor, Tensor]:
        """Return the members' moves at some nodes, and each node's degrees of freedom for signal.

        If regulated, a taper w becomes w/(1 + (1 − w) v), where v is the observation's forecast
        variance over its noise's (Nerger et al. 2012). A lone observation then has w times the
        Kalman gain. Without that, a sharp one has nearly the whole gain wherever w is not tiny.

        Shapes: the anomalies and the moves are (nodes, samples, patch).
        """
        if self.variance is not None:
            damping = 1 + (1 - window.root_weight.square()) * self.variance[window.sensors]
            window = replace(window, root_weight=window.root_weight / damping.sqrt())
        s, pulls = self.near(self.rows, window).tensor_split([self.samples], 2)
        return _increments(s, pulls, anomalies, self.square_root)

    def transforms(self, sensors: Tensor, root_weight: Tensor) -> tuple[Tensor, Tensor]:
        """Return `moves` as matrices (nodes, samples, samples) that multiply any anomalies."""
        size, no_cells = self.samples, sensors[:, :0]
        centring = torch.eye(size, dtype=root_weight.dtype, device=root_weight.device) - 1 / size
        window = Window(sensors, root_weight, no_cells, no_cells)
        return self.moves(window, centring.expand(len(sensors), -1, -1))


def local_analysis(
    x: Tensor,
    likelihood: Likelihood,
    radius: float,
    perturbations: Tensor | None,
    regulated: bool = False,
) -> tuple[Tensor, float]:
    """Return `global_analysis` done at each node, and the mean degrees of freedom for signal."""
    sensors, solve = likelihood.sensors, LocalSolve.of(x, likelihood, perturbations, regulated)
    assert sensors.geometry is not None
    patches, signal = Patches(x - centre(x), sensors.geometry.dim), []
    for window in sensors.windows(likelihood.time, radius, x.device).batches(len(x)):
        shifts, freedom = solve.moves(window, patches.cut(window).mT)
        patches.add(window, shifts.mT)
        signal.append(freedom)
    return x + patches.blended(), float(torch.cat(signal).mean())


def _increments(
    s: Tensor, pulls: Tensor, anomalies: Tensor, square_root: bool
) -> tuple[Tensor, Tensor]:
    """Return each member's move, solving in the smaller of ensemble and observation space.

    Shapes: S is (nodes, near, samples), pulls (nodes, near, samples or 1), and the anomalies and
    the moves (nodes, samples, patch). The second result is tr S(I + SᵀS)⁻¹Sᵀ, (nodes,).
    """
    in_ensemble_space = s.shape[2] <= s.shape[1]
    values, vectors = torch.linalg.eigh(s.mT @ s if in_ensemble_space else s @ s.mT)
    if values.max() > STIFF:
        u, lengths, vh = singular(s)
        values, in_ensemble_space = lengths.square(), True
        basis, pulled = vh.mT, pulls.mT @ u * lengths[:, None]
    elif in_ensemble_space:
        basis, pulled = vectors, pulls.mT @ s @ vectors
    else:
        basis, pulled = s.mT @ vectors, pulls.mT @ vectors
    total = values.clamp_(min=0).add_(1)[..., None]
    projected = basis.mT @ anomalies
    shift, freedom = pulled @ (projected / total), (1 - 1 / total).sum((1, 2))
    if not square_root:
        return shift, freedom
    scale = total.sqrt()
    shrink = 1 / scale - 1 if in_ensemble_space else -1 / (total + scale)
    return shift + basis @ (projected * shrink), freedom
