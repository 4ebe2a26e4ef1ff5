"""NumPy arrays in the place of tensors, beyond the solvers."""

import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import data as samples

import ddir_torch as ddir


def test_a_psf_is_estimated_from_an_array_of_integers():
    soft = ndimage.gaussian_filter(samples.camera()[60:220, 160:320], 2)
    psf = ddir.estimate_psf(soft)
    assert (type(psf), psf.size > 1) == (np.ndarray, True)
    expected = ddir.estimate_psf(torch.from_numpy(soft).float())
    np.testing.assert_array_equal(psf, expected.numpy(), strict=True)


RADON, BLUR = ddir.Radon(16, np.arange(0, 192, 12), detectors=16), ddir.Blur(np.eye(3) / 3)
ADJOINTS = RADON, BLUR, ddir.Downsample(2), ddir.Mask(np.eye(16)), ddir.Downsample(2) @ BLUR
DENOISERS = ddir.Median(), ddir.TotalVariation(), ddir.TNRD.pretrained()


@pytest.mark.parametrize("function", [RADON.fbp, *(x.adjoint for x in ADJOINTS), *DENOISERS])
def test_adjoints_and_denoisers_take_and_return_arrays(function):
    picture = samples.camera()[100:116, 200:216]
    expected = function(torch.from_numpy(picture).float()).numpy(force=True)
    np.testing.assert_array_equal(function(picture), expected, strict=True)
