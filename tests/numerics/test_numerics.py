import pytest
import torch

from scorefilter.geometry.windows import taper
from scorefilter.numerics.chunks import by_rows
from scorefilter.numerics.random import balanced, normal, stream, systematic


def test_balanced_noise_has_exact_moments():
    generator = stream(0, 0, "test")
    x = 6.4e6 + 1e-4 * normal((50, 3), generator)
    noise = balanced(50, 2, generator, x)
    joint = torch.cat([noise, 1e4 * (x - x[0])], 1).T.cov()
    assert noise.mean(0).abs().max() < 1e-12
    assert torch.allclose(joint[:2], torch.eye(2, 5, dtype=x.dtype), atol=1e-9)


def test_systematic_resampling_copies_each_sample_in_proportion_to_its_weight():
    weights = torch.tensor([0.0, 0.5, 0.0, 0.2, 0.3, 0.0], dtype=torch.float64)
    for offset in (0.01, 0.99):
        chosen = systematic(weights.log(), 10, offset)
        assert chosen.bincount(minlength=6).tolist() == [0, 5, 0, 2, 3, 0]


def test_streams_differ_by_seed_repeat_and_purpose():
    keys = [(0, 0, "truth"), (1, 0, "truth"), (0, 1, "truth"), (0, 0, "filter")]
    assert len({normal((1,), stream(*key)).item() for key in keys}) == 4


def test_the_taper_has_gaspari_and_cohns_values():
    found = taper(torch.tensor([0, 2, 4, 6, 8, 9]).numpy(), 4.0).tolist()
    assert found == pytest.approx([1, 263 / 384, 5 / 24, 19 / 1152, 0, 0])


def test_chunks_give_the_result_of_one_call():
    x, y = normal((2, 7, 50_000), stream(0, 0, "test"))
    assert torch.equal(by_rows(lambda a, b: (a * b)[:, :3], x, y), (x * y)[:, :3])
