"""NumPy arrays in the place of tensors, beyond the solvers."""

import numpy as np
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
