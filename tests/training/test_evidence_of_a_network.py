import pytest
import torch

from scorefilter.filters.score.matching import Evidence
from scorefilter.numerics.random import normal, stream


@pytest.mark.parametrize("best", [0.0, 0.3, 1.0])
def test_the_weight_nears_the_one_that_leaves_the_least_held_out_loss(best):
    generator, evidence = stream(0, 0, "test"), Evidence()
    assert evidence.weight() == pytest.approx(0.5, abs=0.01)
    for _ in range(30):
        output, noise = normal((2, 200), generator)
        target = best * output + 2 * noise
        evidence = evidence.add(
            *((target - w * output).square() for w in torch.tensor([0, 0.5, 1]))
        )
    assert 0 < evidence.weight() == pytest.approx(best, abs=0.06)
