import numpy as np
import pytest
from scipy import ndimage

from ddir_torch.preparation.psf import prepare_psf


def gaussian(shape, sigma, offset=(0, 0)):
    y, x = (np.arange(n) - n // 2 - shift for n, shift in zip(shape, offset, strict=True))
    spot = np.exp(-(y[:, None] ** 2 + x**2) / (2 * sigma**2))
    return spot / spot.sum()


def spread(kernel):
    """What the kernel makes of a point."""
    point = np.zeros((81, 81))
    point[40, 40] = 1
    return ndimage.convolve(point, kernel, mode="constant")


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("background", [0, 3, 200])
@pytest.mark.parametrize(
    ("shape", "offset"), [((256, 200), (31.4, -17.7)), ((32, 33), (-3, 2)), ((15, 15), (0.3, 0))]
)
def test_a_measured_bead_becomes_the_true_kernel(shape, offset, background, noisy):
    counts = 2e5 * gaussian(shape, 2, offset) + background
    counts = np.random.default_rng(0).poisson(counts) if noisy else counts.round()
    kernel, notes = prepare_psf(counts.astype(np.uint16))
    assert np.abs(spread(kernel) - gaussian((81, 81), 2)).sum() < 0.04
    assert ndimage.center_of_mass(spread(kernel)) == pytest.approx((40, 40), abs=0.03)
    assert kernel.sum() == pytest.approx(1)
    assert max(kernel.shape) < 30
    said = " ".join(notes)
    assert "normalised" in said
    assert "centred" in said
    assert ("background" in said) == (background * counts.size > 2000)  # 1% of the bead


def test_noise_and_hot_pixels_far_from_the_bead_are_dropped():
    frame = 1e5 * gaussian((128, 128), 2, (9, 9)) + np.random.default_rng(0).normal(
        0, 5, (128, 128)
    )
    frame[10, 20] = 2000
    assert np.abs(spread(prepare_psf(frame)[0]) - gaussian((81, 81), 2)).sum() < 0.03


RADII = np.hypot(*np.indices((31, 31)) - 15)
COMPUTED = {
    "box": np.ones((9, 9)),
    "even box": np.ones((4, 4)),
    "line": np.ones((1, 8)),
    "diagonal": np.eye(11),
    "disc": (RADII <= 15) * 1.0,
    "heavy tails": (1 + RADII**2 / 9) ** -1.5,
    "negative lobes": np.sinc(RADII / 3) * np.exp(-(RADII**2) / 30),
    **{f"gaussian {sigma}": gaussian((15, 15), sigma) for sigma in (0.5, 1, 2, 3, 5, 10, 40)},
}


@pytest.mark.parametrize("name", COMPUTED)
def test_a_computed_kernel_is_only_normalised(name):
    expected = COMPUTED[name] / COMPUTED[name].sum()
    for scale in (1, 1000):
        kernel, _ = prepare_psf(scale * expected)
        assert np.abs(spread(kernel) - spread(expected)).sum() < 1e-4


def test_a_normalised_kernel_far_from_its_origin_is_centred():
    kernel, _ = prepare_psf(gaussian((41, 41), 1.5, (7, -9)))
    assert np.abs(spread(kernel) - gaussian((81, 81), 1.5)).sum() < 1e-3


@pytest.mark.parametrize("number", range(1, 9))
def test_camera_shake_kernels_are_taken_as_they_are(data_folder, number):
    shake = np.loadtxt(data_folder / f"kernels/levin_{number}.csv", delimiter=",")
    assert np.abs(spread(prepare_psf(shake)[0]) - spread(shake)).sum() < 1e-4


@pytest.mark.parametrize(
    ("psf", "message"),
    [
        (np.zeros((9, 9)), "passes no light"),
        (np.array([[1.0, -1.0]]), "passes no light"),
        (np.array([[1.0, np.nan]]), "1 values that are NaN"),
        (np.ones((2, 3, 4, 5)), r"\(2, 3, 4, 5\)"),
        (255 - 5000 * gaussian((31, 31), 2), "invert it"),
    ],
)
def test_unusable_kernels_are_refused(psf, message):
    with pytest.raises(ValueError, match=message):
        prepare_psf(psf)
