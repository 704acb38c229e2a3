"""The Muon optimiser of Jordan et al. (2024), with Adam for what is not a hidden layer's matrix."""

from typing import Any

import torch
from torch import Tensor, nn

# The orthogonal step is this many times Adam's learning rate.
SCALE = 5.0
MOMENTUM, SECOND_MOMENT, DECAY = 0.9, 0.99, 0.1
# Each iteration applies the polynomial with these coefficients to the singular values.
NEWTON_SCHULZ, ITERATIONS = (3.4445, -4.775, 2.0315), 5


def orthogonalised(matrix: Tensor) -> Tensor:
    """Return roughly U Vᵀ, where U S Vᵀ is the singular value decomposition of the matrix."""
    tall = matrix.shape[0] > matrix.shape[1]
    x, (a, b, c) = (matrix.T if tall else matrix) / (matrix.norm() + 1e-12), NEWTON_SCHULZ
    for _ in range(ITERATIONS):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return x.T if tall else x


class Muon(torch.optim.Optimizer):
    """Move each matrix along its orthogonalised momentum, so that weak directions are learned too.

    `torch.optim.Muon` takes neither convolutions nor biases.

    Args:
        output: The last layer's weights, which start at zero and must grow gently.
    """

    def __init__(self, network: nn.Module, output: Tensor, learning_rate: float) -> None:
        super().__init__(network.parameters(), {"lr": learning_rate})
        self.output = output

    def step(self, closure: Any = None) -> Any:
        loss = None if closure is None else closure()
        rate = self.param_groups[0]["lr"]
        with torch.no_grad(), torch.autocast(self.output.device.type, enabled=False):
            for parameter in self.param_groups[0]["params"]:
                if parameter.grad is not None:
                    self._move(parameter, parameter.grad, rate)
        return loss

    def _move(self, parameter: Tensor, gradient: Tensor, rate: float) -> None:
        state = self.state[parameter]
        if not state:
            state["mean"] = torch.zeros_like(parameter)
        state["mean"].lerp_(gradient, 1 - MOMENTUM)
        if parameter.ndim > 1 and parameter is not self.output:
            ahead = gradient.lerp(state["mean"], MOMENTUM).flatten(1)
            parameter.mul_(1 - SCALE * rate * DECAY)
            parameter.sub_(orthogonalised(ahead).reshape(parameter.shape), alpha=SCALE * rate)
            return
        # The mean starts from zero, which warms the step up, and the square from its first value.
        square = gradient.square()
        state["square"] = state.get("square", square).lerp(square, 1 - SECOND_MOMENT)
        parameter.addcdiv_(state["mean"], state["square"].sqrt().add_(1e-8), value=-rate)
