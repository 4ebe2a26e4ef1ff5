import math
import pickle

import numpy as np
import pytest
import safetensors.torch
import torch
from scipy import fft, io, ndimage
from skimage import data as samples
from skimage.io import imread

import ddir_torch as ddir
from ddir_torch.denoisers import tnrd_files

CENTRES = np.arange(-310.0, 311, 10)
OFFICIAL = "tnrd/JointTraining_{0}x{0}_400_180x180_stage=5_sigma={1}.mat"


def matlab_model(size=5, stages=2, centres=CENTRES, precision=0.01):
    """The variables of a file in Chen and Pock's layout, with random filters."""
    rng, count = np.random.default_rng(0), size**2 - 1
    shrinkage = 4 * centres / (1 + (centres / 30) ** 2) / size**2 / 5
    columns = [
        [
            *rng.standard_normal(count**2),
            rng.uniform(-3, -1),
            *(shrinkage * rng.uniform(0.5, 1.5, (count, len(centres)))).flat,
        ]
        for _ in range(stages)
    ]
    gaussians = {"means": centres[:, None], "precision": precision}
    return {"cof": np.transpose(columns), "stage": stages, "MFS": gaussians}


def by_the_formula(noisy, cof, centres, precision, size=5):
    """Chen and Pock's stages on the 0-255 scale, with every Gaussian summed at every pixel."""
    count, image = size**2 - 1, noisy
    for column in cof.T:
        coefficients, log_p, heights = np.split(column, [count**2, count**2 + 1])
        padded, diffusion = np.pad(image, size + 1, "symmetric"), 0
        for row, weights in zip(
            coefficients.reshape(count, -1), heights.reshape(count, -1), strict=True
        ):
            taps = fft.idctn(np.append(0, row).reshape(size, size, order="F"), norm="ortho")
            taps /= np.linalg.norm(taps)
            responses = ndimage.correlate(padded, taps)[..., None]
            influence = np.exp(-precision / 2 * (responses - centres) ** 2) @ weights
            diffusion = diffusion + ndimage.convolve(influence, taps)
        inside = slice(size + 1, -size - 1)
        image = image - np.exp(log_p) * (image - noisy) - diffusion[inside, inside]
    return image


def add_noise(clean, grey_levels, seed=0):
    return clean + grey_levels / 255 * np.random.default_rng(seed).standard_normal(clean.shape)


def denoised_psnr(model, clean, grey_levels, seed=0):
    with torch.no_grad():
        out = model(torch.tensor(add_noise(clean, grey_levels, seed)).float(), grey_levels / 255)
    return ddir.psnr(out, torch.tensor(clean)).item()


@pytest.fixture(scope="module")
def photo():
    return samples.camera()[100:260:2, 180:360:2] / 255


@pytest.fixture(scope="module")
def shipped():
    return ddir.TNRD.pretrained()


@pytest.mark.parametrize(
    ("size", "grey_levels", "centres", "precision"),
    [(5, 25, CENTRES, 0.01), (7, 15, CENTRES, 0.01), (5, 50, 1.3 * CENTRES, 0.006)],
)
def test_from_matlab_follows_the_formula(tmp_path, photo, size, grey_levels, centres, precision):
    variables, path = matlab_model(size, 2, centres, precision), tmp_path / "model.mat"
    io.savemat(path, variables)
    noisy = add_noise(photo[:21, :30], grey_levels)
    expected = by_the_formula(255 * noisy, variables["cof"], centres, precision, size) / 255
    out = ddir.TNRD.from_matlab(path, grey_levels / 255)(torch.tensor(noisy), grey_levels / 255)
    assert np.abs(expected - noisy).max() > 0.02
    np.testing.assert_allclose(out.detach(), expected, rtol=0, atol=1e-5)


def test_the_training_noise_is_read_from_the_name_or_assumed_aloud(tmp_path):
    for name in ("stage=2_sigma=15.mat", "plain.mat"):
        io.savemat(tmp_path / name, matlab_model())
    named = ddir.TNRD.from_matlab(tmp_path / "stage=2_sigma=15.mat")
    told = ddir.TNRD.from_matlab(tmp_path / "plain.mat", 15 / 255)
    torch.testing.assert_close(named.state_dict(), told.state_dict())
    with pytest.warns(UserWarning, match="25/255 is assumed") as caught:
        ddir.TNRD.from_matlab(tmp_path / "plain.mat")
    assert caught[0].filename == __file__


@pytest.mark.parametrize(("size", "expected"), [(5, 29.455), (7, 29.635)])
def test_the_official_models_on_the_cameraman(data_folder, size, expected):
    model = ddir.TNRD.from_matlab(data_folder / OFFICIAL.format(size, 25))
    clean = imread(data_folder / "images/Set12/01.png") / 255
    assert denoised_psnr(model, clean, 25) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("grey_levels", [15, 25, 50])
def test_the_official_files_follow_the_formula_with_their_own_gaussians(
    data_folder, photo, grey_levels
):
    path, noisy = data_folder / OFFICIAL.format(5, grey_levels), add_noise(photo, grey_levels)
    variables, noisy = io.loadmat(path, simplify_cells=True), noisy[20:44, 20:44]
    gaussians = variables["MFS"]["means"], variables["MFS"]["precision"]
    expected = by_the_formula(255 * noisy, variables["cof"], *gaussians) / 255
    out = ddir.TNRD.from_matlab(path)(torch.tensor(noisy).float(), grey_levels / 255)
    np.testing.assert_allclose(out.detach(), expected, rtol=0, atol=1e-4)


def bsd68_psnr(model, data_folder):
    paths = sorted((data_folder / "images/BSD68").glob("*.png"))
    assert len(paths) == 68
    return np.mean([denoised_psnr(model, imread(p) / 255, 25, i) for i, p in enumerate(paths)])


def test_the_official_model_on_bsd68(data_folder):
    model = ddir.TNRD.from_matlab(data_folder / OFFICIAL.format(5, 25))
    assert bsd68_psnr(model, data_folder) == pytest.approx(28.79, abs=0.03)


def test_the_shipped_model_on_bsd68(data_folder, shipped):
    assert bsd68_psnr(shipped, data_folder) >= 28.7


@pytest.mark.parametrize("grey_levels", [15, 50])
def test_the_shipped_model_keeps_up_with_the_official_ones(data_folder, shipped, grey_levels):
    official = ddir.TNRD.from_matlab(data_folder / OFFICIAL.format(5, grey_levels))
    images = [imread(p) / 255 for p in sorted((data_folder / "images/BSD68").glob("*.png"))[::8]]
    ours, theirs = (
        np.mean([denoised_psnr(model, image, grey_levels) for image in images])
        for model in (shipped, official)
    )
    assert ours > theirs - 0.15


@pytest.mark.parametrize("grey_levels", [1, 5, 25, 50])
def test_the_shipped_model_beats_total_variation_at_every_level(shipped, photo, grey_levels):
    baseline = denoised_psnr(ddir.TotalVariation(), photo, grey_levels)
    assert denoised_psnr(shipped, photo, grey_levels) > baseline + 0.2


def test_the_shipped_file_is_small_and_has_24_filters_of_5_by_5(shipped):
    assert tnrd_files.shipped("tnrd").stat().st_size < 2e6
    assert shipped.filters.shape[1:] == (24, 5, 5)


def test_each_problem_has_its_own_sigma_and_colours_are_apart(shipped, device):
    images, sigmas = torch.rand(2, 3, 12, 13, device=device), [0.02, 0.15]
    out = shipped(images, torch.tensor(sigmas))
    for number, channel in np.ndindex(2, 3):
        alone = shipped(images[number, channel], sigmas[number])
        torch.testing.assert_close(out[number, channel], alone)


def test_the_single_step_is_the_first_stage(shipped):
    first, image = ddir.TNRD(*(w[:1] for w in shipped.parameters())), torch.rand(12, 12)
    assert torch.equal(shipped(image), first(image, 25 / 255))


@pytest.mark.parametrize("sigma", [1e-6, 1e-3, 1.0, 50.0])
def test_a_sigma_outside_its_training_does_no_harm(shipped, photo, sigma):
    clean = torch.tensor(photo).float()
    noisy = clean + sigma * torch.randn_like(clean)
    assert (shipped(noisy, sigma) - clean).norm() < 1.15 * (noisy - clean).norm()


def test_gradients_reach_the_image_sigma_and_every_weight(shipped):
    names = [name for name, _ in shipped.named_parameters()]
    inputs = [torch.rand(2, 1, 6, 7), torch.tensor([0.05, 0.1])]
    inputs = [x.detach().double() for x in (*inputs, *(w[:2] for w in shipped.parameters()))]

    def denoise(image, sigma, *weights):
        named = dict(zip(names, weights, strict=True))
        return torch.func.functional_call(shipped, named, (image, sigma))

    inputs = [x.requires_grad_() for x in inputs]
    assert torch.autograd.gradcheck(denoise, inputs, eps=1e-8, fast_mode=True)


def test_weights_survive_a_file_with_its_version(shipped, tmp_path):
    shipped.save(tmp_path / "copy.safetensors")
    loaded = ddir.TNRD.load(str(tmp_path / "copy.safetensors"))
    torch.testing.assert_close(loaded.state_dict(), shipped.state_dict(), rtol=0, atol=0)
    with safetensors.safe_open(tmp_path / "copy.safetensors", "pt") as file:
        assert file.metadata() == {"format": "ddir-tnrd", "version": "1"}
        assert set(file.keys()) == {"filters", "influence", "reaction"}


def test_changing_one_pretrained_model_leaves_the_next_alone(shipped):
    ddir.TNRD.pretrained().filters.data.zero_()
    assert torch.equal(ddir.TNRD.pretrained().filters, shipped.filters)
    assert shipped.filters.any()


@pytest.mark.parametrize(
    ("tensors", "metadata", "words"),
    [
        ({}, {"version": "2"}, "version 2.*upgrade"),
        ({}, {"format": "pt"}, "'pt'"),
        ({"reaction": None}, {}, "reaction"),
        ({"filters": torch.ones(1, 2, 4, 4)}, {}, r"\(1, 2, 4, 4\)"),
        ({"reaction": torch.full((1, 1), math.nan)}, {}, "finite"),
    ],
)
def test_other_safetensors_files_are_refused(tmp_path, tensors, metadata, words):
    shapes = {"filters": (1, 2, 3, 3), "influence": (1, 1, 2, 8), "reaction": (1, 1)}
    tensors = {name: torch.ones(shape) for name, shape in shapes.items()} | tensors
    safetensors.torch.save_file(
        {name: value for name, value in tensors.items() if value is not None},
        tmp_path / "other.safetensors",
        {"format": "ddir-tnrd", "version": "1"} | metadata,
    )
    with pytest.raises(ValueError, match=f"other.safetensors.*{words}"):
        ddir.TNRD.load(tmp_path / "other.safetensors")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"cof": None}, "no variable 'cof'"),
        ({"cof": np.ones((100, 2))}, r"\(100, 2\)"),
        ({"cof": np.full((2089, 2), np.nan)}, "NaN"),
        ({"cof": "text"}, "reading"),
        ({"stage": 3}, "3 stages"),
        ({"MFS": 1.0}, "reading"),
    ],
)
def test_other_matlab_files_are_refused(tmp_path, change, words):
    variables = matlab_model() | change
    io.savemat(tmp_path / "other.mat", {k: v for k, v in variables.items() if v is not None})
    with pytest.raises(ValueError, match=f"other.mat is not one of.*{words}"):
        ddir.TNRD.from_matlab(tmp_path / "other.mat", 0.1)


@pytest.mark.parametrize("read", [ddir.TNRD.load, ddir.TNRD.from_matlab])
def test_missing_empty_and_pickled_files_are_refused_and_no_code_runs(tmp_path, read):
    class LeavesAMark:
        def __reduce__(self):
            return (tmp_path / "mark").touch, ()

    with pytest.raises(FileNotFoundError, match=r"model\.pt"):
        read(tmp_path / "model.pt")
    for contents in (b"", pickle.dumps(LeavesAMark())):
        (tmp_path / "model.pt").write_bytes(contents)
        with pytest.raises(ValueError, match=r"model\.pt is not"):
            read(tmp_path / "model.pt")
    assert not (tmp_path / "mark").exists()


@pytest.mark.parametrize(
    ("sigma", "words"),
    [
        (0, "sigma.* 0"),
        (torch.tensor([0.1, -0.5]), "sigma.*-0.5"),
        (torch.ones(3), r"\(3,\).*\(2,\)"),
    ],
)
def test_a_bad_sigma_is_named(shipped, sigma, words):
    with pytest.raises(ValueError, match=words):
        shipped(torch.rand(2, 1, 8, 8), sigma)
