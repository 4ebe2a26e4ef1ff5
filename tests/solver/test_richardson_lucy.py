"""The baseline, against its formula in SciPy."""

import numpy as np
import pytest
import torch
from scipy import ndimage

import ddir_torch as ddir


def _counts(*shape: int) -> torch.Tensor:
    return torch.from_numpy(np.random.default_rng(0).poisson(20, shape).astype(np.float64))


def test_equals_the_formula_for_an_uneven_psf():
    psf, data = np.random.default_rng(1).random((4, 5)), _counts(17, 19)
    psf /= psf.sum()
    image = np.ones(data.shape)
    for _ in range(7):
        ratio = data.numpy() / ndimage.convolve(image, psf, mode="wrap")
        image *= ndimage.correlate(ratio, psf, mode="wrap")
    ours = ddir.richardson_lucy(ddir.Blur(psf, "circular"), data, 7)
    np.testing.assert_allclose(ours, image, rtol=1e-9)


@pytest.mark.parametrize("boundary", ["symmetric", "zeros", "open"])
def test_a_batch_keeps_its_shape_and_its_problems_apart(boundary):
    blur, data = ddir.Blur(ddir.gaussian_psf(1.0), boundary), _counts(3, 1, 20, 24).float()
    data[1] = 0
    images = ddir.richardson_lucy(blur, data, 5)
    assert images.shape == data.shape
    assert not images[1].any()
    torch.testing.assert_close(images[2], ddir.richardson_lucy(blur, data[2], 5))


def test_refuses_what_it_cannot_do():
    data = _counts(8, 8)
    with pytest.raises(TypeError, match="LinearOperator"):
        ddir.richardson_lucy(torch.square, data, 1)
    with pytest.raises(ValueError, match="negative entry"):
        ddir.richardson_lucy(ddir.Blur([[1.0, -3.0, 1.0]]), data, 1)
    with pytest.raises(ValueError, match="NaN"):
        ddir.richardson_lucy(ddir.Blur([[1.0]]), data / 0, 1)
