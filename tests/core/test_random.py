import pytest
import torch
from scipy import stats

from tests.contract import seeded
from torchoptics.core.random import many_normal

CPU = torch.device("cpu")


@pytest.mark.parametrize("shape", [(1000,), (3, 333_333)])
def test_many_normal_numbers_are_normal_and_independent(shape):
    generator = seeded()
    draw, following = (many_normal(shape, generator, CPU, torch.float64) for _ in range(2))
    assert draw.shape == shape
    draw, half = draw.flatten(), (draw.numel() + 1) // 2
    assert stats.kstest(draw, "norm").pvalue > 1e-4
    beyond = 2 * stats.norm.sf(3) * len(draw)
    assert abs(float((draw.abs() > 3).sum()) - beyond) < 5 * beyond**0.5
    for a, b in ((draw[1:], draw[:-1]), (draw[: len(draw) - half], draw[half:]), (draw, following.flatten())):
        for power in (1, 2):
            assert abs(stats.pearsonr(a**power, b**power).statistic) < 5 / len(a) ** 0.5


def test_many_normal_numbers_follow_the_generator_alone():
    single, double = (many_normal((70_001,), seeded(), CPU, t) for t in (torch.float32, torch.float64))
    assert torch.equal(single.double(), double)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        assert torch.equal(many_normal((70_001,), None, CPU, torch.float32), single)
