"""The demonstration: a sample photograph is blurred, restored and drawn."""

import importlib
from concurrent.futures import ThreadPoolExecutor
from importlib.resources import files
from pathlib import Path

import numpy as np
import torch
from PIL import Image

import ddir_torch as ddir
from ddir_torch.batch.ranks import Ranks

_SIGMA, _RELATIVE_NOISE = 1.5, 0.005
_CROP = np.s_[48:304, 128:384]


def run_demo(picture: Path) -> str:
    """Write the before/after picture, and return the outcome in words."""
    # The file itself: skimage.data.camera() would spend longer on imports than we do on solving.
    with (files("skimage") / "data" / "camera.png").open("rb") as file:
        truth = torch.tensor(np.asarray(Image.open(file))[_CROP]) / 255
    with ThreadPoolExecutor(1) as background:
        # Matplotlib loads while the kernels compile.
        loading = background.submit(importlib.import_module, "ddir_torch.batch.results.plot")
        blur, device = ddir.Blur(ddir.gaussian_psf(_SIGMA)), Ranks().device(None)
        generator = torch.Generator().manual_seed(0)
        data, _ = ddir.add_noise(blur(truth), _RELATIVE_NOISE, generator=generator)
        result = ddir.reconstruct(blur.to(device), data.to(device), history=True)
        plot = loading.result()

    restored = result.image.cpu()
    before, after = (f"{float(ddir.psnr(image, truth)):.2f} dB" for image in (data, restored))
    assert result.history is not None
    figure = plot.comparison(
        f"Gaussian blur of {_SIGMA} pixels with {_RELATIVE_NOISE:.1%} noise",
        data.numpy()[..., None],
        restored.numpy()[..., None],
        (result.history.residual_norm / result.delta).cpu().numpy(),
        labels=(f"blurred, {before}", f"restored, {after}"),
    )
    plot.save(figure, picture)
    reason = ddir.Status(int(result.status)).description
    return (
        f"PSNR {before} blurred, {after} restored; "
        f"stopped at iteration {int(result.iterations)}: {reason}"
    )
