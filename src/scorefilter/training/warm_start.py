"""The callback that carries what was learned from one filtering step to the next."""

from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer

from scorefilter.networks.layers import ScoreNetwork


class WarmStart(Callback):
    """Start each `fit` from the weights and optimiser moments at which the last one ended.

    Lightning builds a new optimiser for every `fit`, so the moments are lost without this.

    Attributes:
        carried: the network's "weights", and the optimiser's "moments"; empty before the first
            fit. It is never changed in place, so a filter's earlier states stay valid.
    """

    def __init__(self) -> None:
        self.carried: dict[str, Any] = {}

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self.carried:
            return
        state = trainer.optimizers[0].state
        _network(pl_module).load(self.carried["weights"])
        # A pretrained network comes without moments.
        saved = zip(pl_module.parameters(), self.carried.get("moments", ()), strict=False)
        for parameter, moments in saved:
            state[parameter] = {k: v.to(parameter.device, copy=True) for k, v in moments.items()}

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        state = trainer.optimizers[0].state
        self.carried = {
            "weights": [tensor.detach().clone() for tensor in _network(pl_module).tensors()],
            "moments": [dict(state[parameter]) for parameter in pl_module.parameters()],
        }


def _network(module: LightningModule) -> ScoreNetwork:
    assert isinstance(module.network, ScoreNetwork)
    return module.network
