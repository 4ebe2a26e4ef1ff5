import numpy as np
import pytest
import torch
from skimage import metrics

import ddir_torch as ddir

METRICS = [ddir.relative_error, ddir.psnr, ddir.ssim]


@pytest.mark.parametrize("peak", [1.0, 255.0])
@pytest.mark.parametrize("shape", [(2, 3, 1, 17, 19), (2, 3, 7, 30), (3, 20, 9), (16, 16)])
def test_equal_scikit_images_for_each_problem(shape, peak, device):
    truth = peak * torch.rand(shape, dtype=torch.float64)
    image = truth + 0.2 * peak * torch.randn_like(truth)
    pair = image.to(device), truth.to(device)
    scores = [ddir.relative_error(*pair), ddir.psnr(*pair, peak), ddir.ssim(*pair, peak)]
    assert all(score.shape == shape[:-3] for score in scores)
    for place in np.ndindex(shape[:-3]):
        a, b = truth[place].numpy(), image[place].numpy()
        channels = 0 if a.ndim == 3 else None
        expected = [
            metrics.normalized_root_mse(a, b),
            metrics.peak_signal_noise_ratio(a, b, data_range=peak),
            metrics.structural_similarity(a, b, data_range=peak, channel_axis=channels),
        ]
        assert [score[place].item() for score in scores] == pytest.approx(expected, rel=1e-10)


def test_a_perfect_image():
    image = torch.rand(9, 9)
    assert [metric(image, image).item() for metric in METRICS] == [0, torch.inf, 1]


@pytest.mark.parametrize("metric", METRICS)
def test_one_truth_serves_a_batch(metric):
    images, truth = torch.rand(2, 3, 1, 9, 9), torch.rand(9, 9)
    torch.testing.assert_close(metric(images, truth)[1, 2], metric(images[1, 2, 0], truth))


@pytest.mark.parametrize("metric", METRICS)
def test_half_precision_is_scored_in_float32(metric):
    image, truth = torch.rand(2, 40, 40).half()
    torch.testing.assert_close(metric(image, truth), metric(image.double(), truth.double()).float())


@pytest.mark.parametrize("metric", METRICS)
def test_they_serve_as_losses(metric):
    image, truth = torch.rand(2, 2, 1, 9, 9, dtype=torch.float64)
    assert torch.autograd.gradcheck(metric, (image.requires_grad_(), truth), fast_mode=True)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("other", [(2, 3, 8, 9), (2, 1, 8, 8), (3, 3, 8, 8), (8, 1)])
def test_shapes_that_differ_are_both_named(metric, other):
    with pytest.raises(ValueError, match=r"\(2, 3, 8, 8\)") as caught:
        metric(torch.rand(2, 3, 8, 8), torch.rand(other))
    assert str(other) in str(caught.value)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64])
def test_noise_has_exactly_the_norm_delta(dtype, device):
    clean, levels = torch.rand(3, 2, 9, 11, dtype=dtype, device=device), [[0.0], [0.01], [0.5]]
    noisy, delta = ddir.add_noise(clean, levels)
    assert (noisy.shape, noisy.dtype) == ((3, 3, 2, 9, 11), dtype)
    torch.testing.assert_close((noisy - clean).flatten(2).norm(dim=2), delta)
    torch.testing.assert_close(delta, delta.new_tensor(levels) * clean.flatten(1).norm(dim=1))


def test_one_grey_image_keeps_its_rank_or_gains_the_levels():
    image = torch.rand(8, 9)
    assert [part.shape for part in ddir.add_noise(image, 0.1)] == [(8, 9), ()]
    assert [part.shape for part in ddir.add_noise(image, [0.1, 0.2])] == [(2, 1, 8, 9), (2,)]


def test_noise_is_seeded_and_differs_between_problems():
    clean = torch.ones(2, 1, 64, 64)
    first, second = (
        ddir.add_noise(clean, 0.1, generator=torch.Generator().manual_seed(3))[0] for _ in range(2)
    )
    assert torch.equal(first, second)
    assert abs(torch.corrcoef(first.flatten(1))[0, 1]) < 0.05
    assert torch.equal(clean, torch.ones_like(clean))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda x: ddir.add_noise(x, -0.1), "relative_noise.*-0.1"),
        (lambda x: ddir.add_noise(x, float("nan")), "relative_noise.*nan"),
        (lambda x: ddir.add_noise(x, [0.1, 0.2, 0.3]), r"\(3,\).*\(2,\)"),
        (lambda x: ddir.psnr(x, x, 0), "data_range.* 0"),
        (lambda x: ddir.ssim(x, x), r"7×7.*\(2, 1, 6, 8\)"),
    ],
)
def test_errors_name_the_value(call, words):
    with pytest.raises(ValueError, match=words):
        call(torch.rand(2, 1, 6, 8))
