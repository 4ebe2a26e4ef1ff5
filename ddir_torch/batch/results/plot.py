"""The before/after picture, with the residual curve."""

import math
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from ddir_torch.atomic import atomic_write
from ddir_torch.batch.task import Solution

_LONGEST_SIDE_SHOWN = 1024


def of_solution(title: str, before: np.ndarray, solution: Solution) -> Figure:
    after, residuals, support = solution.pixels, solution.residuals, solution.support
    if before.ndim < 4:
        return comparison(title, before, after, residuals, psf=solution.psf, support=support)
    z, _, x = solution.voxel_size
    return cuts(title, before, after, residuals, z / x if z and x else 1, support)


def comparison(
    title: str,
    before: np.ndarray,
    after: np.ndarray,
    residuals: np.ndarray | None,
    labels: tuple[str, str] = ("before", "after"),
    psf: np.ndarray | None = None,
    support: np.ndarray | None = None,
) -> Figure:
    """Two (H, W, C) pictures, the residual's norm over δ at each iteration, and a (C, h, w) PSF."""
    count = 2 + sum(part is not None for part in (support, psf, residuals))
    figure, [[left, right, *others]] = _panels(title, 1, count)
    _show_pair((left, right), before, after, labels)
    if support is not None:
        _show_support(others.pop(0), support)
    if psf is not None:
        others[0].imshow(psf.mean(0), cmap="magma", interpolation="nearest")
        others[0].set_title(f"PSF, {psf.shape[1]}×{psf.shape[2]}")
    if residuals is not None:
        _show_residuals(others[-1], residuals)
    return figure


def cuts(
    title: str,
    before: np.ndarray,
    after: np.ndarray,
    residuals: np.ndarray | None,
    aspect: float,
    support: np.ndarray | None,
) -> Figure:
    """Two (Z, H, W, C) volumes in xy and in xz, where the result has the most contrast.

    `aspect` is a voxel's depth over its width.
    """
    figure, (top, bottom) = _panels(title, 2, 2 + (support is not None) + (residuals is not None))
    for axes, axis, name in ((top, 0, "xy, plane"), (bottom, 1, "xz, row")):
        spread = [np.std(cut) for cut in np.moveaxis(after, axis, 0)]
        middle = slice(len(spread) // 8, len(spread) - len(spread) // 8)
        place = middle.start + int(np.argmax(spread[middle]))
        labels = f"before: {name} {place + 1}", f"after: {name} {place + 1}"
        pair = before.take(place, axis), after.take(place, axis)
        _show_pair(axes[:2], *pair, labels, aspect if axis else 1)
        if support is not None:
            _show_support(axes[2], support.take(place, axis), aspect if axis else 1)
    if residuals is not None:
        _show_residuals(top[-1], residuals)
        bottom[-1].set_axis_off()
    return figure


def _panels(title: str, rows: int, columns: int) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(5 * columns, 1.3 + 4.1 * rows), dpi=100)
    bottom, top = 0.54 / figure.get_figheight(), 1 - 0.76 / figure.get_figheight()
    figure.subplots_adjust(left=0.01, right=0.98, bottom=bottom, top=top, wspace=0.16)
    figure.suptitle(title, parse_math=False)
    return figure, figure.subplots(rows, columns, squeeze=False)


def _show_pair(
    axes: Sequence[Axes],
    before: np.ndarray,
    after: np.ndarray,
    labels: tuple[str, str],
    aspect: float | None = None,
) -> None:
    """Pictures share a range of greys. Cuts, with an `aspect`, do not: haze is far dimmer."""
    for axis, picture, label in zip(axes, (before, after), labels, strict=True):
        shown = _middle(picture)
        scale = _middle(after) if picture.shape == after.shape and aspect is None else shown
        low, high = np.nanpercentile(scale, [0.1, 99.9])
        greys = np.clip((shown - low) / (high - low or 1), 0, 1)
        axis.imshow(greys, cmap="gray", vmin=0, vmax=1, aspect=aspect or 1)
        is_whole = shown.shape[:2] == picture.shape[:2]
        axis.set_title(label if is_whole else f"{label} (the middle)")
        axis.set_axis_off()


def _show_support(axis: Axes, support: np.ndarray, aspect: float = 1) -> None:
    axis.imshow(_middle(support), cmap="gray", vmin=0, vmax=1, aspect=aspect)
    axis.set_title("support: where the data shows structure")
    axis.set_axis_off()


def _show_residuals(curve: Axes, residuals: np.ndarray) -> None:
    curve.plot(residuals, marker="o", markevery=[-1])
    curve.axhline(1, color="grey", linestyle="--")
    curve.set(title="residual", xlabel="iteration", ylabel="residual norm / noise norm")
    curve.xaxis.set_major_locator(MaxNLocator(integer=True))
    if residuals.max() > 10 * residuals.min() > 0:
        curve.set_yscale("log")
        curve.yaxis.set_major_formatter(ScalarFormatter())


def save(figure: Figure, path: Path) -> None:
    with atomic_write(path) as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # a name in another script
        figure.savefig(file, format="png", pil_kwargs={"compress_level": 3})


def _middle(picture: np.ndarray) -> np.ndarray:
    """Grey or RGB. A large picture is cropped, since shrinking it would hide the blur."""
    top, left = (math.ceil(max(0, n - _LONGEST_SIDE_SHOWN) / 2) for n in picture.shape[:2])
    crop = picture[top : top + _LONGEST_SIDE_SHOWN, left : left + _LONGEST_SIDE_SHOWN]
    return (crop[..., :3] if crop.shape[2] >= 3 else crop[..., 0]).astype(np.float64)
