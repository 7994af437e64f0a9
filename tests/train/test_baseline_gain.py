"""Baselines allow for an instrument that does more than blur by its PSF."""

import pytest
import torch
from torchoptics_train.tasks import Deconvolution, DepthOfField, Pairs, Seeing

from torchoptics import Grid
from torchoptics import functional as F
from torchoptics.instruments import Blur, Incoherent, Microscope, Telescope
from torchoptics.pupils import Pupil
from torchoptics.turbulence import Atmosphere

SCOPE = (Grid(48, 150e-9), 520e-9, 0.8)
SCENE = 0.5 + 0.3 * torch.outer(torch.linspace(0, 9, 48).sin(), torch.linspace(0, 7, 48).cos())[None, None]


class Halving:
    def form(self, v, optics, scene):
        return 0.5 * super().form(v, optics, scene)


class HalfScope(Halving, Microscope):
    pass


class HalfTelescope(Halving, Telescope):
    pass


class HalfAtTheEnd(Microscope):
    def forward(self, scene, *, generator=None, **overrides):
        return 0.5 * super().forward(scene, generator=generator, **overrides)


class HalfLight(Incoherent):
    def image(self, v, optics, scene):
        return 0.5 * super().image(v, optics, scene)


class Smeared(Microscope):
    def form(self, v, optics, scene):
        return F.convolve(super().form(v, optics, scene), torch.ones(1, 9) / 9, boundary="reflect")


class Vignetted(Microscope):
    def form(self, v, optics, scene):
        return super().form(v, optics, scene) * torch.linspace(0.5, 1, 48)


HALVED = {
    "form": lambda: HalfScope(*SCOPE),
    "forward": lambda: HalfAtTheEnd(*SCOPE),
    "illumination": lambda: Microscope(*SCOPE, illumination=HalfLight()),
    "pupil": lambda: Microscope(*SCOPE, pupil=Pupil(amplitude=torch.full((8, 8), 0.5**0.5))),
}


def restored(task, optics, method="wiener"):
    """The middle of what a baseline makes of the scene, at a light setting."""
    pair = torch.cat([optics(SCENE), SCENE], 1) if isinstance(task, Pairs) else SCENE
    measurement, _ = task.render(pair, optics, torch.Generator().manual_seed(0))
    baseline = task.baselines(optics)[method]
    ladder = baseline.ladders[0]
    return baseline(measurement, **ladder[len(ladder) // 2])[..., 12:-12, 12:-12]


@pytest.mark.parametrize("task", [Deconvolution(), Pairs(binning=2), DepthOfField(max_defocus=1e-7)])
@pytest.mark.parametrize("where", HALVED)
def test_baselines_undo_a_loss_of_light(task, where):
    wanted = restored(task, Microscope(*SCOPE))
    torch.testing.assert_close(restored(task, HALVED[where]()), wanted, atol=0.01, rtol=0)


@pytest.mark.filterwarnings("ignore::torchoptics.SamplingWarning")
@pytest.mark.parametrize("method", ["wiener", "lucky_imaging"])
def test_the_baselines_of_a_burst_undo_a_loss_of_light(method):
    def through(kind):
        optics = kind(Grid(48, 400e-9), 800e-9, diameter=1.0, atmosphere=Atmosphere(r0=0.4))
        return restored(Seeing(frames=2), optics, method)

    torch.testing.assert_close(through(HalfTelescope), through(Telescope), atol=0.01, rtol=0)


def test_baselines_undo_a_blur_that_follows_the_optics():
    psf = F.convolve(Microscope(*SCOPE).psf(), torch.ones(1, 9), boundary="zero")
    wanted = restored(Deconvolution(), Blur(psf / psf.sum(), boundary="reflect"), "richardson_lucy")
    found = restored(Deconvolution(), Smeared(*SCOPE), "richardson_lucy")
    torch.testing.assert_close(found, wanted, atol=0.005, rtol=0)


@pytest.mark.parametrize("task", [Deconvolution(), DepthOfField(max_defocus=1e-7)])
def test_an_instrument_that_is_no_convolution_is_pointed_out(task):
    with pytest.warns(UserWarning, match=r"Vignetted is \d+% off a convolution"):
        restored(task, Vignetted(*SCOPE))
