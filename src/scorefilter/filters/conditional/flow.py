"""A conditional diffusion model p(u | context), its loss, and its probability flow.

With w = (u − μ)/σ and z = cos φ·w + sin φ·ζ, the velocity is v = E[cos φ·ζ − sin φ·w | z] and the
score is −z − cot φ·v. The network gives μ, σ and the coefficients of v on a fixed basis in z, so
it runs once for each sample, however many steps the flow takes.
"""

import math
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from scorefilter.networks.layers import ScoreNetwork

# A variable's velocity depends on this many neighbours to each side.
BAND = 4
# Where the sigmoids of a variable's own value are centred. They make skew and separate peaks.
KNOTS = (-1.0, 0.0, 1.0)
FLOW_STEPS = 4
# Residuals are cut off here in the loss, so that one stray sample cannot wreck the weights.
MAX_RESIDUAL = 6.0


def outputs(dim: int, ring: bool) -> int:
    """Return how many numbers the network must give for each variable."""
    neighbours = min(dim, 2 * BAND + 1)
    return 2 + 2 * (neighbours * (1 if ring else 2) + len(KNOTS))


@dataclass(frozen=True)
class Law:
    """p(u | context) for each row of a context. A network that gives zeros means N(0, I).

    Shapes: `mean` and `log_scale` are (rows, dim), and `coefficients` (2, basis, rows, dim).
    One row serves any number of samples.
    """

    mean: Tensor
    log_scale: Tensor
    coefficients: Tensor

    @classmethod
    def given(cls, network: ScoreNetwork, context: Tensor) -> "Law":
        """Run the network. Its outputs are bounded, so that no context can throw a sample far."""
        raw = network(context).to(network.dtype).contiguous()
        mean, log_scale = 3 * (raw[0] / 3).tanh(), 2 * (raw[1] / 2).tanh()
        return cls(mean, log_scale, 3 * (raw[2:] / 10).tanh().unflatten(0, (2, -1)))

    def standardise(self, u: Tensor) -> Tensor:
        """Return w = (u − μ)/σ."""
        return (u.to(self.mean) - self.mean) * (-self.log_scale).exp()

    def gain(self, u: Tensor) -> Tensor:
        """Return log N(u; μ, σ²) − log N(u; 0, 1), of shape (samples, dim)."""
        return (u.to(self.mean).square() - self.standardise(u).square()) / 2 - self.log_scale

    def velocity(self, z: Tensor, phi: Tensor) -> Tensor:
        """Return v = sin 2φ Σₖ (aₖ + bₖ cos 2φ) ψₖ(z), which is zero at both ends, as it must be.

        Shapes: z is (samples, dim), and φ is () or (samples, 1).
        """
        a, b = self.coefficients
        return (a.addcmul(b, (2 * phi).cos()) * self._basis(z)).sum(0) * (2 * phi).sin()

    def _basis(self, z: Tensor) -> Tensor:
        dim = z.shape[1]
        count = min(dim, 2 * BAND + 1)
        wrapped = torch.cat([z[:, dim - count // 2 :], z, z[:, : (count - 1) // 2]], 1)
        neighbours = wrapped.unfold(1, dim, 1).transpose(0, 1)
        basis = [neighbours, torch.stack([(2 * (z - knot)).tanh() for knot in KNOTS])]
        if self.coefficients.shape[1] > count + len(KNOTS):
            # Squares bend the density. On a ring they cost more than they give.
            basis.append(4 - 16 / (4 + neighbours.square()) - 0.6)
        return torch.cat(basis)

    def to_noise(self, u: Tensor) -> Tensor:
        """Carry samples (samples, dim) of this law to N(0, I)."""
        return self._flow(self.standardise(u), 0, math.pi / 2)

    def from_noise(self, z: Tensor) -> Tensor:
        """Undo `to_noise`."""
        return self.mean + self.log_scale.exp() * self._flow(z.to(self.mean), math.pi / 2, 0)

    def _flow(self, z: Tensor, start: float, end: float) -> Tensor:
        # Euler steps there and back would shrink the ensemble by (1 − h²B²) each; midpoints do not.
        h = (end - start) / FLOW_STEPS
        for k in range(FLOW_STEPS):
            phi = z.new_full((), start + (k + 0.5) * h)
            z = z.add(self.velocity(z.add(self.velocity(z, phi), alpha=h / 2), phi), alpha=h)
        return z


@dataclass(frozen=True)
class ConditionalMatching:
    """The training task: Gaussian likelihood for μ and σ, and velocity matching for the rest.

    Attributes:
        u: (examples, sites) the residuals.
        context: (examples, ...) what the network is given.
        patches: Whether the examples are cut from a longer ring, so that their ends do not meet.
        rows: Examples in a batch.
    """

    network: ScoreNetwork
    u: Tensor
    context: Tensor
    patches: bool
    rows: int
    generator: Generator

    def loss(self) -> Tensor:
        """Return −gain + ‖v(z, φ) − (cos φ·ζ − sin φ·w)‖² on a batch, averaged over variables."""
        generator, device = self.generator, self.u.device
        batch = torch.randint(len(self.u), (self.rows,), generator=generator, device=device)
        law = Law.given(self.network, self.context[batch])
        u = self.u[batch].to(law.mean).clamp(-MAX_RESIDUAL, MAX_RESIDUAL)
        w = law.standardise(u).detach().clamp(-MAX_RESIDUAL, MAX_RESIDUAL)
        phi = w.new_empty(len(w), 1).uniform_(0, math.pi / 2, generator=generator)
        noise = torch.empty_like(w).normal_(generator=generator)
        cos, sin = phi.cos(), phi.sin()
        # Opposite noises cancel most of the gradient's variance, for no more network passes.
        first, second = (
            (law.velocity(cos * w + sin * zeta, phi) - (cos * zeta - sin * w)).square()
            for zeta in (noise, -noise)
        )
        misfit = (first + second) / 2
        return (misfit[:, BAND:-BAND] if self.patches else misfit).mean() - law.gain(u).mean()

    def held_out(self) -> Tensor:
        """Return NaN: a fit is too short to stop early, and the filter judges it afterwards."""
        return self.u.new_full((), math.nan)
