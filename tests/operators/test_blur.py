import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, signal

import ddir_torch as ddir

SCIPY_MODES = {"symmetric": "reflect", "reflect": "mirror", "circular": "wrap", "zeros": "constant"}
NUMPY_MODES = {"symmetric": "symmetric", "reflect": "reflect", "circular": "wrap"}
BOUNDARIES = [*SCIPY_MODES, "open"]


def mirrored(psf):
    return psf + psf[::-1] + psf[:, ::-1] + psf[::-1, ::-1]


rng = np.random.default_rng(0)
PSFS = {
    "one tap": np.array([[2.0]]),
    "even": rng.random((4, 4)),
    "row": rng.random((1, 6)),
    "separable": np.outer(rng.random(6), rng.random(9)),
    "gaussian": ddir.gaussian_psf(1.5).numpy(),
    "large": rng.random((9, 8)),
    "small and mirrored": mirrored(rng.random((3, 5))),
    "large and mirrored": mirrored(rng.random((7, 9))),
    "sum of zero": np.outer([1.0, 2, 1], [1, 0, -1]),
    "nearly separable": np.outer(rng.random(5), rng.random(5)) + 1e-9 * np.eye(5),
}


def convolve(image, psf, boundary):
    """By padding, since SciPy's own boundaries fail for a PSF much larger than the image."""
    if boundary != "open":
        margins = [((side - 1) // 2, side // 2) for side in psf.shape]
        image = np.pad(image, margins, NUMPY_MODES.get(boundary, "constant"))
    return signal.convolve2d(image, psf, "valid")


@pytest.mark.parametrize("boundary", SCIPY_MODES)
@pytest.mark.parametrize("psf", PSFS.values(), ids=PSFS)
def test_equals_scipy(psf, boundary, device):
    image = torch.rand(17, 19, dtype=torch.float64)
    expected = ndimage.convolve(image.numpy(), psf, mode=SCIPY_MODES[boundary])
    blurred = ddir.Blur(psf, boundary)(image.to(device))
    np.testing.assert_allclose(blurred.cpu(), expected, rtol=0, atol=1e-12)


@settings(max_examples=250, deadline=None, derandomize=True, database=None)
@given(
    shape=st.tuples(st.integers(1, 20), st.integers(1, 40)),
    taps=st.tuples(st.integers(1, 12), st.integers(1, 12)),
    boundary=st.sampled_from(BOUNDARIES),
    separable=st.booleans(),
    even=st.booleans(),
)
def test_any_sizes_convolve_with_an_exact_adjoint(shape, taps, boundary, separable, even):
    rng = np.random.default_rng(0)
    psf = np.outer(rng.random(taps[0]), rng.random(taps[1])) if separable else rng.random(taps)
    psf = mirrored(psf) if even else psf
    image = rng.random(np.add(shape, taps) - 1 if boundary == "open" else shape)
    data, blur = rng.standard_normal(shape), ddir.Blur(psf, boundary)
    blurred, pulled = blur(torch.tensor(image)).numpy(), blur.adjoint(torch.tensor(data)).numpy()
    np.testing.assert_allclose(blurred, convolve(image, psf, boundary), rtol=1e-11, strict=True)
    assert np.vdot(blurred, data) == pytest.approx(np.vdot(image, pulled), abs=1e-9)


@pytest.mark.parametrize("sigma", [0.1, 0.6, 1.5, 3.3])
def test_gaussian_psf_has_scipys_taps(sigma):
    image = torch.rand(40, 33, dtype=torch.float64)
    expected = ndimage.gaussian_filter(image.numpy(), sigma)
    np.testing.assert_allclose(ddir.Blur(ddir.gaussian_psf(sigma))(image), expected, rtol=1e-12)


@pytest.mark.parametrize("leading", [(3,), (2, 1), (2, 3), (4, 1, 1)])
@pytest.mark.parametrize("name", ["even", "separable", "large"])
def test_a_psf_for_each_image_or_channel(name, leading):
    rng = np.random.default_rng(1)
    psfs = PSFS[name] * rng.random((*leading, len(PSFS[name]), 1))
    images = rng.random((4, 2, 3, 11, 13))
    blurred = ddir.Blur(psfs)(torch.tensor(images)).numpy()
    each = np.broadcast_to(psfs, (4, 2, 3, *psfs.shape[-2:]))
    for place in np.ndindex(4, 2, 3):
        np.testing.assert_allclose(blurred[place], ndimage.convolve(images[place], each[place]))


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("name", ["even", "small and mirrored", "separable", "large"])
def test_gradient_to_the_psf(name, boundary):
    psf, image = torch.tensor(PSFS[name], requires_grad=True), torch.rand(10, 11).double()

    def normal(psf):
        blur = ddir.Blur(psf, boundary)
        return blur.adjoint(blur(image))

    assert torch.autograd.gradcheck(normal, psf, fast_mode=True)


def test_integer_counts_are_taken_as_given():
    counts = np.array([[1, 2], [3, 4]], dtype=">u2")
    assert torch.equal(ddir.Blur(counts)(torch.ones(5, 5)), torch.full((5, 5), 10.0))


def test_later_changes_to_the_callers_array_do_not_reach_it():
    psf = np.ones((3, 3))
    blur = ddir.Blur(psf)
    psf[:] = 0
    assert blur(torch.ones(4, 4)).min() == pytest.approx(9)


@pytest.mark.parametrize(
    "change",
    [
        lambda blur, psf: blur.psf.copy_(psf),
        lambda blur, psf: blur.psf.data.copy_(psf),
        lambda blur, psf: blur.load_state_dict({"psf": psf}),
        lambda blur, psf: setattr(blur, "psf", psf),
    ],
    ids=["in place", "through data", "state_dict", "assigned"],
)
def test_a_changed_psf_is_no_longer_taken_for_separable(change):
    blur, image = ddir.Blur(np.ones((4, 4))), torch.rand(9, 9, dtype=torch.float64)
    blur(image)
    change(blur, torch.tensor(PSFS["even"]))
    np.testing.assert_allclose(blur(image), ndimage.convolve(image.numpy(), PSFS["even"]))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("name", ["even", "gaussian", "large"])
def test_half_precision_is_only_rounded(name, dtype):
    blur, image = ddir.Blur(PSFS[name]), torch.rand(17, 19).to(dtype)
    torch.testing.assert_close(blur(image), blur(image.double()).to(dtype))


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: ddir.Blur(np.ones((3, 3)), "wrap"), ValueError, "circular.*'wrap'"),
        (lambda: ddir.Blur(np.ones(5)), ValueError, r"\(5,\)"),
        (lambda: ddir.Blur(np.zeros((3, 3))), ValueError, "zero everywhere"),
        (lambda: ddir.Blur([[1, np.inf]]), ValueError, "1 of its values"),
        (lambda: ddir.Blur(np.ones((3, 3), complex)), TypeError, "complex"),
        (lambda: ddir.Blur("psf.npy"), TypeError, "str"),
        (lambda: ddir.gaussian_psf(-1.5), ValueError, "sigma.*-1.5"),
        (lambda: ddir.gaussian_psf(torch.tensor(torch.nan)), ValueError, "sigma.*nan"),
        (lambda: ddir.gaussian_psf(1.0, radius=2.5), ValueError, "radius.*2.5"),
    ],
)
def test_bad_psfs_are_refused(call, error, words):
    with pytest.raises(error, match=words):
        call()


@pytest.mark.parametrize(
    ("psf", "boundary", "shape", "words"),
    [
        ((9, 9), "open", (8, 20), r"\(8, 20\).*\(9, 9\)"),
        ((9, 9), "open", (3, 20), r"\(3, 20\).*\(9, 9\)"),
        ((2, 3, 3), "zeros", (2, 3, 8, 8), r"\(2, 3, 3\).*\(2, 3, 8, 8\)"),
        ((4, 1, 3, 3), "zeros", (2, 1, 8, 8), r"\(4, 1, 3, 3\).*\(2,\)"),
    ],
)
def test_sizes_that_do_not_fit_are_both_named(psf, boundary, shape, words):
    with pytest.raises(ValueError, match=words):
        ddir.Blur(np.ones(psf), boundary)(torch.rand(shape))
