"""A spectral solver for surface quasi-geostrophic turbulence (Tulloch and Smith 2009).

The temperatures q₀ at the ground and q₁ at the lid give each level's stream function. With
m = (N/f) K H for the wavenumber K, and l = 2π/L:

    ψ₀ = (H/m)(q₁/sinh m − q₀/tanh m),   ψ₁ = (H/m)(q₁/tanh m − q₀/sinh m)
    ∂q/∂t = −c (ψₓ q_y − ψ_y qₓ) + (q_eq − q)/(10 days),   q_eq = −50 U coth(50 l H) cos(l y)

Fields are (samples, level, y, x) in kelvin, on a doubly periodic square. Time is in hours.
"""

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from scorefilter.models.integrators import rk4

SIDE, DEPTH, SHEAR = 2e7, 1e4, 30.0  # L and H in m, and U in m/s
STRATIFICATION = 100.0  # N/f
KELVIN = 0.03 / 9.8  # The temperature of one unit of q.
HOUR, DAY = 3600.0, 24.0  # In seconds, and in hours.
RELAXATION_TIME, DIFFUSION_TIME = 10 * DAY, DAY
# The longest step times the cells along a side, which gives 20 minutes on 64 cells.
STEP_CELLS = 64 / 3
# Members are solved in groups of about this many cells, which fit the processor's cache.
GROUP_CELLS = 4 * 64**2


class Solver:
    """The equation on n × n cells, in float32.

    One complex transform serves both levels: a spectrum is that of q₀ + i q₁, with shape
    (samples, n + 1, n + 1) over the wavenumbers (k_y, kₓ) from −n/2 to n/2.
    """

    def __init__(self, n: int, device: torch.device) -> None:
        def tensor(array: np.ndarray) -> Tensor:
            return torch.as_tensor(array + 0j, dtype=torch.complex64, device=device)

        self.n, self.fine, lowest = n, 3 * n // 2, 2 * math.pi / SIDE
        waves = np.arange(-n // 2, n // 2 + 1)
        kx, ky = np.meshgrid(waves, waves)
        k = np.hypot(kx, ky)
        self.order = torch.as_tensor(waves % n, device=device)
        self.inner = slice(n // 4, n // 4 + n + 1)

        # The grid cannot tell a Nyquist wave from its negative, so the two share one coefficient.
        row, column = np.abs(ky) == n // 2, np.abs(kx) == n // 2
        share = np.where(row, (1 - np.sign(kx * ky)) / 2, 1) * np.where(column, 0.5, 1)
        self.share = tensor(share)
        self.slopes = tensor(1j * lowest * np.stack([kx, ky]) * share * ~column)[:, None]
        self.advected = tensor(~column * HOUR / KELVIN)

        m = STRATIFICATION * DEPTH * lowest * k.clip(min=1)
        self.direct = tensor(-1j * DEPTH / m / np.sinh(m))
        self.mirrored = tensor(-DEPTH / m / np.tanh(m))
        half = STRATIFICATION / 2
        amplitude = -KELVIN * half * SHEAR / math.tanh(half * lowest * DEPTH)
        self.jet = tensor((1 + 1j) * amplitude / 2 * ((kx == 0) & (np.abs(ky) == 1)))
        self.damping = tensor((2 * k / n) ** 8 / DIFFUSION_TIME)
        # A sign that alternates from cell to cell moves wavenumber 0 to the middle of a spectrum.
        signs = (-1.0) ** np.indices((self.fine, self.fine, 2))[:2].sum(0)
        self.signs = torch.as_tensor(signs, dtype=torch.float32, device=device)

    def spectrum(self, q: Tensor) -> Tensor:
        """Return the spectrum of fields (samples, 2, n, n)."""
        z = torch.fft.fft2(torch.complex(*q.float().unbind(1)), norm="forward")
        return z[:, self.order[:, None], self.order]

    def fields(self, z: Tensor, n: int) -> Tensor:
        """Return a spectrum's fields (samples, 2, n, n), on this grid or a finer one."""
        z = pad(z * self.share, [(n - self.n) // 2] * 4)
        z[:, 0] += z[:, -1]
        z[:, :, 0] += z[:, :, -1]
        q = torch.fft.ifft2(torch.fft.ifftshift(z[:, :-1, :-1], (1, 2)), norm="forward")
        return torch.stack([q.real, q.imag], 1)

    def jacobian(self, z: Tensor, padded: Tensor) -> Tensor:
        """Return ψₓ q_y − ψ_y qₓ, formed on a grid 3/2 as fine so that it has no aliasing."""
        # ψ₀ + i ψ₁ also needs q₀ − i q₁, whose spectrum is the mirrored conjugate.
        psi = z.flip(1, 2).conj_physical_().mul_(self.mirrored).addcmul_(self.direct, z)
        inner = padded[..., self.inner, self.inner]
        inner[:2], inner[2:] = self.slopes * psi, self.slopes * z
        psi_x, psi_y, q_x, q_y = torch.view_as_real(torch.fft.ifft2(padded, norm="forward"))
        product = (psi_x * q_y).addcmul_(psi_y, q_x, value=-1).mul_(self.signs)
        whole = torch.fft.fft2(torch.view_as_complex(product), norm="forward")
        return whole[:, self.inner, self.inner]

    def run(self, z: Tensor, hours: float, c: float | Tensor, caution: float = 1) -> Tensor:
        """Return the spectrum later, by RK4 steps that are `caution` times shorter than usual."""
        steps = max(1, math.ceil(hours * self.n * caution / STEP_CELLS - 1e-6))
        dt, padded = hours / steps, z.new_zeros(4, len(z), self.fine, self.fine)
        advection, smoothing = -c * self.advected, (-dt * self.damping).exp()

        def tendency(z: Tensor) -> Tensor:
            return (
                (self.jet - z)
                .mul_(1 / RELAXATION_TIME)
                .addcmul_(advection, self.jacobian(z, padded))
            )

        for _ in range(steps):
            z = rk4(lambda z, _: tendency(z), z, 0.0, dt).mul_(smoothing)
        return z


@lru_cache(maxsize=8)
@torch.inference_mode(False)
def solver(n: int, device: torch.device) -> Solver:
    """Return the solver for n × n cells."""
    return Solver(n, device)


def advance(x: Tensor, dt: float, advection: float | Tensor) -> Tensor:
    """Return the states x (samples, 2n²) `dt` hours later. c is a number or (samples, 1)."""
    n = math.isqrt(x.shape[1] // 2)
    grid = solver(n, x.device)
    c = torch.as_tensor(advection, dtype=torch.float32, device=x.device).expand(len(x), 1)
    rows = max(1, GROUP_CELLS // n**2) if x.device.type == "cpu" else len(x)
    moved = [
        grid.fields(grid.run(grid.spectrum(q), dt, own[..., None]), n)
        for q, own in zip(x.reshape(-1, 2, n, n).split(rows), c.split(rows), strict=True)
    ]
    return torch.cat(moved).flatten(1).to(x)


def advance_coarsely(x: Tensor, dt: float, advection: float | Tensor) -> Tensor:
    """Do as `advance` does on half the cells along a side, and so in steps up to twice as long.

    The waves that those cells cannot hold are dropped.
    """
    n = math.isqrt(x.shape[1] // 2)
    fine, coarse = solver(n, x.device), solver(4 * math.ceil(n / 8), x.device)
    kept = slice((n - coarse.n) // 2, (n + coarse.n) // 2 + 1)
    z = fine.spectrum(x.reshape(-1, 2, n, n))[:, kept, kept]
    c = torch.as_tensor(advection, dtype=torch.float32, device=x.device).expand(len(x), 1)
    rows = max(1, GROUP_CELLS // coarse.n**2) if x.device.type == "cpu" else len(x)
    parts = zip(z.split(rows), c.split(rows), strict=True)
    moved = torch.cat([coarse.run(own, dt, factor[..., None]) for own, factor in parts])
    return coarse.fields(moved, n).flatten(1).to(x)
