import numpy as np
import pytest
import torch
from scipy import ndimage, signal
from skimage import restoration

import ddir_torch as ddir
from ddir_torch.experiments import sweep
from ddir_torch.solver import wiener as module
from ddir_torch.solver.wiener import wiener

MODES = {"symmetric": "reflect", "reflect": "mirror", "circular": "wrap", "zeros": "constant"}
SKEWED = np.random.default_rng(0).dirichlet(np.ones(12)).reshape(3, 4)
GAUSSIAN = ddir.gaussian_psf(0.8).numpy()


def test_circular_equals_scikit_image():
    data = torch.rand(20, 23, dtype=torch.float64)
    expected = restoration.wiener(data.numpy(), GAUSSIAN, 0.02, reg=np.ones((1, 1)), clip=False)
    found = wiener(ddir.Blur(GAUSSIAN, "circular"), data, balance=0.02)
    np.testing.assert_allclose(found, expected, atol=1e-10)


@pytest.mark.parametrize("psf", [GAUSSIAN, SKEWED], ids=["gaussian", "skewed"])
@pytest.mark.parametrize("boundary", MODES)
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-9), (torch.float32, 2e-3)])
def test_solves_the_normal_equations_of_scipys_blur(psf, boundary, dtype, tolerance, device):
    data = torch.rand(11, 14, dtype=dtype)
    units = np.eye(154).reshape(-1, 11, 14)
    matrix = np.stack([ndimage.convolve(u, psf, mode=MODES[boundary]).ravel() for u in units], 1)
    normal = matrix.T @ matrix + 1e-3 * np.eye(154)
    expected = np.linalg.solve(normal, matrix.T @ data.numpy().ravel()).reshape(11, 14)
    found = wiener(ddir.Blur(psf, boundary), data.to(device))
    assert (found.dtype, found.device.type) == (dtype, device.type)
    np.testing.assert_allclose(found.cpu(), expected, atol=tolerance)


def test_open_boundary_returns_the_middle_of_the_scene():
    data = torch.rand(8, 9, dtype=torch.float64)
    units = np.eye(14 * 15).reshape(-1, 14, 15)
    matrix = np.stack([signal.convolve2d(u, GAUSSIAN, "valid").ravel() for u in units], 1)
    normal = matrix.T @ matrix + 1e-3 * np.eye(len(units))
    scene = np.linalg.solve(normal, matrix.T @ data.numpy().ravel()).reshape(14, 15)
    found = wiener(ddir.Blur(GAUSSIAN, "open"), data)
    np.testing.assert_allclose(found, scene[3:-3, 3:-3], atol=1e-9)


def test_a_batch_gives_what_its_members_give_alone():
    psfs, data = torch.rand(3, 1, 3, 3).double() / 4, torch.rand(2, 3, 2, 12, 12).double()
    data[0, 0], data[1, 1] = 0, data[1, 1] * 1e6
    together = wiener(ddir.Blur(psfs), data)
    for i, j in np.ndindex(2, 3):
        torch.testing.assert_close(together[i, j], wiener(ddir.Blur(psfs[j, 0]), data[i, j]))


def test_is_a_sweep_entry_as_it_stands():
    blur = ddir.Blur(GAUSSIAN)
    (row,) = sweep(blur, torch.rand(16, 16), [0.01], {"wiener": wiener}, details=True)
    torch.testing.assert_close(row["reconstruction"], wiener(blur, row["data"]))


def test_says_when_it_has_not_converged(monkeypatch):
    monkeypatch.setattr(module, "_MOST_STEPS", 2)
    with pytest.warns(UserWarning, match="not converged in 2 steps"):
        wiener(ddir.Blur(SKEWED), torch.rand(12, 12))


def test_bad_input_is_named():
    blur, data = ddir.Blur(GAUSSIAN), torch.rand(8, 8)
    with pytest.raises(TypeError, match="Blur, not Tensor"):
        wiener(blur.psf, data)
    with pytest.raises(TypeError, match="uint8"):
        wiener(blur, data.byte())
    with pytest.raises(ValueError, match=r"balance.*-1"):
        wiener(blur, data, balance=-1)
    with pytest.raises(ValueError, match="NaN"):
        wiener(blur, data * torch.nan)
