"""The comparison picture of the README."""

from pathlib import Path

import torch
from matplotlib.figure import Figure
from skimage import data as samples

import ddir_torch as ddir

from . import rivals


def picture(folder: Path) -> None:
    images = {"camera": torch.tensor(samples.camera()[60:316, 140:396]) / 255}
    methods = {
        "blurred, 1% noise": lambda operator, data: data,
        "Richardson–Lucy, best count": rivals.best_richardson_lucy(images),
        "TV tuned on the truth": rivals.tuned_tv(images, 60),
        "ddir-torch, no settings": {"delta": None},
    }
    rows = ddir.sweep(ddir.Blur(ddir.gaussian_psf(1.5)), images, [0.01], methods, details=True)
    figure = Figure(figsize=(11, 3.45), layout="constrained")
    for axes, row in zip(figure.subplots(1, len(rows)), rows, strict=True):
        axes.imshow(row["reconstruction"][0], cmap="gray", vmin=0, vmax=1)
        axes.set_title(f"{row['method']}\n{row['psnr']:.2f} dB", fontsize=10)
        axes.set_axis_off()
    target = Path(__file__).parents[2] / "docs/comparison.png"
    figure.savefig(target, dpi=100)
    print(f"Wrote docs/{target.name}\n")
