import pytest
import torch
from torch.testing import assert_close

from tests.contract import seeded
from torchoptics import Grid
from torchoptics.instruments import Telescope
from torchoptics.pupils import Pupil, pupil


@pytest.mark.parametrize("samples", [48, 51])
@pytest.mark.parametrize("masked", [False, True])
def test_a_pupil_in_strips_gives_the_same_psf_and_gradients(monkeypatch, samples, masked):
    def psf_and_gradient():
        defocus = torch.tensor([[3e-8], [-9e-8]], dtype=torch.float64, requires_grad=True)
        phase = 0.3 * torch.rand(5, 5, generator=seeded()) if masked else None
        term = Pupil({4: defocus, 8: 4e-8}, phase=phase)
        scope = Telescope(Grid((15, 18), 4e-8), [9e-7, 1e-6, 1.1e-6], 8.0, pupil=term, pupil_samples=samples)
        psf = scope.double().psf()
        return psf, torch.autograd.grad(psf[..., 6, 10].sum(), defocus)

    whole, pieces, field = psf_and_gradient(), [], pupil.PupilSamples.field
    monkeypatch.setattr(pupil, "_STRIP_BYTES", 1)
    monkeypatch.setattr(pupil, "_NARROWEST_STRIP", 7)
    monkeypatch.setattr(pupil.PupilSamples, "field", lambda *args: pieces.append(args) or field(*args))
    assert_close(psf_and_gradient(), whole)
    assert len(pieces) >= 6
