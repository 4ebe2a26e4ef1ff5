from random import Random

import pytest
import torch
from skimage import data as samples

import ddir_torch as ddir
from ddir_torch.denoisers.schedule import BLUR
from ddir_torch.training import default_prior, loop, through_steps, train
from ddir_torch.training.shapes import draw_shapes

SHORT = {"steps": 5, "stages": 1}


@pytest.fixture(scope="module")
def images():
    return [torch.tensor(image[::3, ::3]) / 255 for image in (samples.coins(), samples.camera())]


def weights_in(path):
    return torch.cat([w.detach().flatten() for w in ddir.TNRD.load(path).parameters()])


@pytest.fixture
def interrupted(images, tmp_path, monkeypatch):
    """The output path of a run that was stopped in its fourth step, after a checkpoint at two."""
    draw, calls = loop._draw_batch, []

    def draw_three(*arguments):
        calls.append(1)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return draw(*arguments)

    monkeypatch.setattr(loop, "_STEPS_BETWEEN_CHECKPOINTS", 2)
    monkeypatch.setattr(loop, "_draw_batch", draw_three)
    with pytest.raises(KeyboardInterrupt):
        train(images, tmp_path / "model", **SHORT)
    assert [path.name for path in tmp_path.iterdir()] == ["model.checkpoint"]
    return tmp_path / "model", calls


def test_training_improves_the_denoiser_on_an_unseen_picture(images, tmp_path, device):
    clean = torch.tensor(samples.astronaut()[::4, ::4, 1] / 255).float()
    noisy, scores = clean + 0.1 * torch.randn_like(clean), []
    for steps in (1, 60):
        train(images, tmp_path / "new" / "model", steps=steps, stages=2, device=device)
        scores.append(ddir.psnr(ddir.TNRD.load(tmp_path / "new" / "model")(noisy, 0.1), clean))
    assert scores[1] > scores[0] + 0.5


def test_the_seed_alone_decides_the_weights(images, tmp_path):
    for number, seed in enumerate((1, 1, 2)):
        state = torch.manual_seed(number).get_state()
        train(images, tmp_path / str(number), seed=seed, **SHORT)
        assert torch.equal(torch.get_rng_state(), state)
    first, again, other = (weights_in(tmp_path / name) for name in "012")
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


def test_a_resumed_run_does_only_the_rest_and_equals_an_unbroken_one(images, interrupted):
    output, calls = interrupted
    train(images, output, **SHORT)
    assert len(calls) == 4 + 3
    assert list(output.parent.iterdir()) == [output]
    train(images, output.with_name("unbroken"), **SHORT)
    assert torch.equal(weights_in(output), weights_in(output.with_name("unbroken")))


@pytest.mark.parametrize("change", [{"steps": 6}, {"stages": 2}, {"seed": 1}, {"images": 1}])
def test_the_checkpoint_of_another_run_is_refused_and_kept(images, interrupted, change):
    output, _ = interrupted
    settings = SHORT | change
    with pytest.raises(ValueError, match=r"model\.checkpoint is of a run with.*delete it"):
        train(images[: settings.pop("images", None)], output, **settings)
    assert output.with_suffix(".checkpoint").exists()


def test_a_truncated_checkpoint_is_named(images, interrupted):
    checkpoint = interrupted[0].with_suffix(".checkpoint")
    checkpoint.write_bytes(checkpoint.read_bytes()[:-100])
    with pytest.raises(ValueError, match=r"model\.checkpoint is damaged"):
        train(images, interrupted[0], **SHORT)


def test_an_output_that_cannot_be_written_is_refused_before_training(images, tmp_path, monkeypatch):
    monkeypatch.setattr(loop, "_draw_batch", lambda *_: pytest.fail("training began"))
    with pytest.raises((ValueError, IsADirectoryError), match=tmp_path.name):
        train(images, tmp_path, **SHORT)


@pytest.mark.parametrize(
    ("pictures", "settings", "words"),
    [
        ([], {}, "no images"),
        ([torch.rand(64, 64), torch.rand(20, 64)], {}, r"image 1 .*\(20, 64\)"),
        ([torch.rand(3, 64, 64)], {}, r"\(3, 64, 64\).*grey"),
        ([torch.ones(64, 64, dtype=torch.uint8)], {}, "floating point"),
        ([torch.full((64, 64), torch.nan)], {}, "finite"),
        ([255 * torch.rand(64, 64)], {}, "0–1"),
        ([torch.rand(64, 64)], {"steps": 0}, "steps.* 0"),
    ],
)
def test_bad_input_is_named(tmp_path, pictures, settings, words):
    with pytest.raises(ValueError, match=words):
        train(pictures, tmp_path / "model", **SHORT | settings)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("seed", range(4))
def test_shapes_are_seeded_piecewise_flat_pictures(seed):
    picture, again = (draw_shapes(64, torch.Generator().manual_seed(seed)) for _ in range(2))
    assert torch.equal(picture, again)
    assert 0 == picture.min() < picture.max() <= 1
    assert 0.5 < (picture.diff().abs() < 1e-6).float().mean() < 1


def test_training_through_admm_lowers_its_loss(images, tmp_path):
    def loss_of(tnrd):
        prior = through_steps._Learning((tnrd.filters, tnrd.influence, tnrd.reaction), BLUR)
        with torch.no_grad():
            return sum(default_prior._loss(prior, images, images, Random(n)) for n in (100, 101))

    for name, steps in (("untrained", 0), ("trained", 8)):
        default_prior.train(images, tmp_path / name, steps)
    assert loss_of(ddir.TNRD.load(tmp_path / "trained")) < loss_of(
        ddir.TNRD.load(tmp_path / "untrained")
    )
