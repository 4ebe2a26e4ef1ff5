"""The before/after picture, with the residual curve."""

import math
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from ddir_torch.atomic import atomic_write

_LONGEST_SIDE_SHOWN = 1024


def comparison(
    title: str,
    before: np.ndarray,
    after: np.ndarray,
    residuals: np.ndarray | None,
    labels: tuple[str, str] = ("before", "after"),
) -> Figure:
    """Two (H, W, C) pictures, and the residual's norm over δ at each iteration."""
    panels = 2 if residuals is None else 3
    figure = Figure(figsize=(5 * panels, 5.4), dpi=100)
    figure.subplots_adjust(left=0.01, right=0.98, bottom=0.1, top=0.86, wspace=0.16)
    figure.suptitle(title, parse_math=False)
    axes = figure.subplots(1, panels)
    for axis, picture, label in zip(axes, (before, after), labels, strict=False):
        shown = _middle(picture)
        # One range of greys for both, unless the first is a sinogram.
        scale = _middle(after) if picture.shape == after.shape else shown
        low, high = np.percentile(scale, [0.1, 99.9])
        axis.imshow(np.clip((shown - low) / (high - low or 1), 0, 1), cmap="gray", vmin=0, vmax=1)
        is_whole = shown.shape[:2] == picture.shape[:2]
        axis.set_title(label if is_whole else f"{label} (the middle)")
        axis.set_axis_off()
    if residuals is not None:
        curve = axes[2]
        curve.plot(residuals, marker="o", markevery=[-1])
        curve.axhline(1, color="grey", linestyle="--")
        curve.set(title="residual", xlabel="iteration", ylabel="residual norm / noise norm")
        curve.xaxis.set_major_locator(MaxNLocator(integer=True))
        if residuals.max() > 10 * residuals.min() > 0:
            curve.set_yscale("log")
            curve.yaxis.set_major_formatter(ScalarFormatter())
    return figure


def save(figure: Figure, path: Path) -> None:
    with atomic_write(path) as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # a name in another script
        figure.savefig(file, format="png", pil_kwargs={"compress_level": 3})


def _middle(picture: np.ndarray) -> np.ndarray:
    """Grey or RGB. A large picture is cropped, since shrinking it would hide the blur."""
    top, left = (math.ceil(max(0, n - _LONGEST_SIDE_SHOWN) / 2) for n in picture.shape[:2])
    crop = picture[top : top + _LONGEST_SIDE_SHOWN, left : left + _LONGEST_SIDE_SHOWN]
    return (crop[..., :3] if crop.shape[2] >= 3 else crop[..., 0]).astype(np.float64)
