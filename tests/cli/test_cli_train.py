import numpy as np
import pytest
import torch
from PIL import Image
from skimage import data as samples

import ddir_torch as ddir
from ddir_torch.cli import main
from ddir_torch.training import read_images


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "images/more").mkdir(parents=True)
    Image.fromarray(samples.camera()[:80, 200:280]).save(tmp_path / "images/a.png")
    Image.fromarray(samples.astronaut()[:70, :90]).save(tmp_path / "images/more/b.PNG")
    Image.fromarray(samples.coins()[:64, :64].astype(np.uint16) * 16).save(
        tmp_path / "images/c.tif"
    )
    return tmp_path / "images"


def test_images_of_any_depth_come_out_grey_on_the_unit_scale(folder):
    camera, coins, astronaut = read_images(folder)
    torch.testing.assert_close(camera, torch.tensor(samples.camera()[:80, 200:280]) / 255)
    assert coins.max() == 1
    assert astronaut.shape == (70, 90)


def test_it_writes_weights_that_denoise_and_never_replaces_them_unasked(folder, capsys):
    output = folder.parent / "mine.safetensors"
    command = ["train", str(folder), "-o", str(output), "--steps=20", "--stages=2", "--shapes=1"]
    assert main(command) == 0
    clean = torch.tensor(samples.coins()) / 255
    noisy = clean + 0.1 * torch.randn_like(clean)
    assert ddir.psnr(ddir.TNRD.load(output)(noisy, 0.1), clean) > ddir.psnr(noisy, clean) + 3
    assert main(command) == 2
    assert "--overwrite" in capsys.readouterr().err


def test_an_image_that_is_too_small_is_named(folder, capsys):
    Image.fromarray(samples.camera()[:20, :90]).save(folder / "strip.png")
    assert main(["train", str(folder), "-o", str(folder.parent / "mine.safetensors")]) == 2
    assert "strip.png is 20×90" in capsys.readouterr().err
