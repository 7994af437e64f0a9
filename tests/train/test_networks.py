import pytest
import torch
from torchoptics_train.config import compose
from torchoptics_train.model import Model

from torchoptics.inverse import wiener


@pytest.mark.parametrize("network", ["unet", "wiener_unet"])
def test_any_size_passes(network):
    model = Model(compose("train", [f"network={network}", "network.depth=3", "data=color"]), (24, 24))
    for shape in [(24, 24), (37, 50), (19, 17)]:
        measurement, _ = model.measure(torch.rand(2, 3, *shape))
        assert model(measurement).shape == (2, 3, *shape)


def test_the_default_network_starts_as_a_wiener_filter_of_its_optics():
    model = Model(compose("train", ["optics=aberrated"]), (32, 32))
    image = torch.rand(2, 1, 32, 32)
    torch.testing.assert_close(model(image), wiener(image, model.optics.psf(), regularization=1e-2))


def test_optics_on_another_grid_follow_training():
    model = Model(compose("train", ["optics=autofocus"]), (24, 24))
    image = torch.rand(1, 1, 40, 33)
    before = model.optics_for(image).psf()
    with torch.no_grad():
        model.optics.defocus.raw.fill_(-1)  # One scale down from 500 nm.
    focused = Model(compose("train", ["optics.defocus=0"]), (40, 33)).optics.psf()
    torch.testing.assert_close(model.optics_for(image).psf(), focused)
    assert before.max() < 0.8 * focused.max()
