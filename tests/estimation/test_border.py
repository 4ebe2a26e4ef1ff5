"""The default boundary on a crop of a larger scene."""

import numpy as np
import pytest
from scipy import ndimage
from skimage import data as samples

import ddir_torch as ddir


@pytest.mark.parametrize("psf", [ddir.gaussian_psf(2.0).numpy(), np.eye(9) / 9])
@pytest.mark.parametrize("name", ["camera", "coins", "text"])
def test_a_misfit_at_the_border_is_advised_to_open_it(name, psf):
    scene, frame = getattr(samples, name)() / 255, np.s_[50:146, 200:296]
    data = np.stack([ndimage.convolve(scene, psf)[frame], ndimage.convolve(scene[frame], psf)])
    data = np.random.default_rng(0).normal(data, 0.002).astype(np.float32)
    cropped, mirrored = (ddir.reconstruct(ddir.Blur(psf), x) for x in data)
    assert 'Blur(psf, "open")' in repr(cropped)
    assert mirrored.converged
    assert ddir.reconstruct(ddir.Blur(psf, "open"), data[0]).converged
