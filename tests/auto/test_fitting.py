"""`reconstruct(fit=...)`, on data that SciPy and NumPy make."""

import numpy as np
import pytest
import torch
from skimage import data as samples
from torch import nn

import ddir_torch as ddir
from benchmarks.quality.models import Frames, Soft, case
from ddir_torch.estimation.parameters.posterior import Linearised, Posterior, cosine
from ddir_torch.operators.base import as_operator

SCENE = samples.camera()[100:164, 200:264] / 255


class Model(nn.Module):
    def __init__(self, function, **values):
        super().__init__()
        self.function = function
        for name, value in values.items():
            self.register_parameter(name, nn.Parameter(torch.tensor(value)))

    def forward(self, images):
        return self.function(self, images)


def only_fitted(model, data, fit=True, **options):
    return ddir.reconstruct(model, data, fit=fit, iterations=0, noise_std=0.01, **options)


@pytest.mark.parametrize(
    ("kind", "factor"), [("width", 0.5), ("shift", 1.5), ("gain", 0.5), ("distance", 0.5)]
)
def test_a_parameter_that_is_half_off_costs_little(kind, factor):
    model, names, data, truth = case(kind, SCENE, 0.01)
    options = {"initial": torch.zeros_like(truth), "noise_std": 0.01}
    given = model(factor)
    result = ddir.reconstruct(given, data, fit=names, **options)
    exact = ddir.reconstruct(model(1.0), data, **options)
    assert ddir.psnr(result.image, truth) > ddir.psnr(exact.image, truth) - 0.7
    assert list(result.parameters) == names
    assert not result.undetermined
    for name, value in result.parameters.items():
        torch.testing.assert_close(value, getattr(model(1.0), name).data, rtol=0.1, atol=0)
        assert torch.equal(getattr(given, name), getattr(model(factor), name))
        assert getattr(given, name).requires_grad


def test_a_distance_is_not_lost_behind_a_strong_object():
    model, names, data, truth = case(
        "distance", samples.camera()[::2, ::2][80:176, 80:176] / 255, 0.01
    )
    found = only_fitted(model(1.5), data, names, initial=0 * truth).parameters
    assert found["distance"] == pytest.approx(60, rel=0.01)


def test_a_right_value_stays_beside_a_wrong_one():
    _, _, data, truth = case("gain", SCENE, 0.01)
    found = only_fitted(Frames((1.0, -3.0), 1.2), data, initial=0 * truth).parameters
    assert (found["sigma"], found["gain"]) == (1, pytest.approx(0.8, abs=0.01))
    assert found["shift"].tolist() == pytest.approx([1, -3], abs=0.03)


def test_what_the_data_does_not_determine_stays_and_is_named():
    blur, data = ddir.Blur(ddir.gaussian_psf(1.5)), case("width", SCENE, 0.01).data
    model = Model(lambda m, x: m.gain * blur(x) + m.offset, gain=1.5, offset=0.1, unused=0.0)
    result = only_fitted(model, data)
    assert result.undetermined == ["gain", "offset", "unused"]
    assert all(result.parameters[name] == value for name, value in model.named_parameters())
    assert "gain: 1.5 as given (not determined by the data)" in repr(result)


def test_a_shift_that_all_frames_share_is_not_invented():
    def frames(module, images):
        return torch.cat(
            [Frames((0.0, 0.0)).forward(shifted(images, s))[:, :1] for s in module.at], 1
        )

    def shifted(images, shift):
        waves = torch.fft.fftfreq(64)
        phase = torch.exp(-2j * torch.pi * (waves[:, None] * shift[0] + waves * shift[1]))
        return torch.fft.ifft2(torch.fft.fft2(images) * phase).real

    _, _, data, truth = case("shift", SCENE, 0.01)
    data[1] /= 0.8
    found = only_fitted(Model(frames, at=[[0.0, 0], [0.5, -2]]), data, initial=0 * truth)
    np.testing.assert_allclose(found.parameters["at"], [[0, 0], [1, -3]], atol=0.1)


def test_a_batch_shares_one_set_whatever_its_scales_and_gaps():
    data = torch.stack([case("width", scene, 0.01).data for scene in (SCENE, SCENE.T, SCENE)])
    data[1] *= 1000
    data[0, :, 20:30], data[2] = 50, torch.nan
    weights = torch.ones_like(data).masked_fill(data == 50, 0)
    with torch.inference_mode():
        result = only_fitted(Soft(2.25), data.double(), weights=weights)
    assert result.parameters["sigma"] == pytest.approx(1.5, rel=0.1)


@pytest.mark.parametrize("level", [0.0, 0.5])
def test_a_blank_determines_nothing(level):
    result = only_fitted(Soft(1.0), torch.full((16, 16), level))
    assert (result.undetermined, result.parameters["sigma"]) == (["sigma"], 1)


@pytest.mark.parametrize(
    ("model", "fit", "error", "message"),
    [
        (lambda x: x, True, TypeError, "nn.Module"),
        (ddir.Blur(torch.ones(3, 3)), True, ValueError, "has none"),
        (Soft(1.0), ["width"], ValueError, "'width'.*are sigma"),
        (Soft(1.0), 1.5, TypeError, "list of parameters' names"),
        (Soft(float("nan")), True, ValueError, "finite"),
        (ddir.Blur(nn.Parameter(torch.ones(9, 9))), True, ValueError, "81 values.*estimate_psf"),
    ],
)
def test_what_cannot_be_fitted_is_named(model, fit, error, message):
    with pytest.raises(error, match=message):
        only_fitted(model, torch.rand(16, 16), fit)


@pytest.mark.parametrize("shape", [(1, 1, 24, 20), (1, 1, 6, 9, 8)])
def test_the_solve_and_the_determinant_are_those_of_the_dense_matrix(shape):
    mask, count = torch.rand(shape) < 0.7, int(np.prod(shape))
    zeros = torch.zeros(shape, dtype=torch.float64)
    model = Linearised(as_operator(lambda x: mask * x), zeros, 1.0)
    posterior = Posterior(model, model.gains(zeros), 0.1 + torch.rand_like(zeros))
    waves = cosine(torch.eye(count).double().view(-1, *shape[1:])).flatten(1)
    dense = waves.T * mask.flatten() @ waves + posterior.damping.flatten().diag()
    target = torch.rand_like(zeros)
    x = posterior.solve(target, zeros.new_full((1,), 1e-14)).x
    torch.testing.assert_close(dense @ x.flatten(), target.flatten(), atol=1e-5, rtol=0)
    assert abs(posterior.log_determinant(1e-8) - dense.logdet()) < 2 * count**0.5
