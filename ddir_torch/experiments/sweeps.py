"""Images × noise levels × methods, as tidy rows."""

import hashlib
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from torch import Tensor

from ..checks import check_count, check_images, check_positive
from ..metrics import add_noise, psnr, relative_error, ssim
from ..operators.base import Map, as_batch, as_operator
from ..solver.result import Result, Status
from .entries import Baseline, Entry, as_runner

Row = dict[str, Any]
DETAILS = ("truth", "data", "reconstruction", "residual_curve", "error_curve")


class _Batch(NamedTuple):
    """Images of one shape at every level. Truth, data and δ start with the axes (level, image)."""

    names: list[str]
    levels: list[float]
    truth: Tensor
    data: Tensor
    delta: Tensor


@torch.no_grad()
def sweep(
    operator: Map,
    images: Mapping[str, Tensor] | Tensor,
    relative_noise: Sequence[float],
    methods: Mapping[str, Entry],
    *,
    estimate_noise: bool = False,
    data_range: float = 1.0,
    seed: int = 0,
    details: bool = False,
    progress: bool = False,
) -> list[Row]:
    """Simulate data from each image at each noise level, run each method, and score the results.

    Images of one shape are solved together with all the levels. A problem's noise depends only on
    `seed`, the image's name and the level, and every method sees the same data.

    Args:
        images: true images (H, W) or (C, H, W) by name, or a batch (N, C, H, W), named "0", "1", …
        relative_noise: the noise's norm δ as shares of the clean data's.
        methods: by name, each a method; a denoiser, for the default method; a dict of keywords
            for `reconstruct`; or a baseline `function(operator, data, delta)` that returns images
            for data shaped (levels, images, C, H, W).
        estimate_noise: withhold δ. The keywords `{"delta": None}` do so for one method.
        data_range: the peak value, for PSNR and SSIM.
        details: add tensors to each row: truth, data, reconstruction, residual_curve, error_curve.

    Returns:
        One dict for each image, level and method, in that order, with image, relative_noise,
        method, iterations, status, delta (as the method used it), relative_error, psnr, ssim and
        seconds (the batch's time over its number of problems). What a baseline lacks is None.
    """
    named, levels = _named(images), _checked_levels(relative_noise)
    if not isinstance(methods, Mapping):
        raise TypeError(f'methods must be a dict such as {{"ddir": DDIR()}}, not {methods!r}')
    if not methods:
        raise ValueError('methods is empty; {"default": {}} runs the default method')
    runners = {name: as_runner(name, entry) for name, entry in methods.items()}
    check_positive("data_range", data_range)
    check_count("seed", seed, least=0)

    groups: defaultdict[object, dict[str, Tensor]] = defaultdict(dict)
    for name, image in named.items():
        groups[image.shape, image.dtype, image.device][name] = image
    rows = {}
    with _progress_bar(progress) as bar:
        task = bar.add_task("", total=len(named) * len(levels) * len(runners))
        for group in groups.values():
            batch = _simulate(operator, group, levels, seed)
            delta, truth = None if estimate_noise else batch.delta, batch.truth if details else None
            for method, run in runners.items():
                bar.update(task, description=str(method))
                started = _clock(batch.data)
                outcome = run(operator, batch.data, delta, truth)
                seconds = (_clock(batch.data) - started) / batch.delta.numel()
                for row in _rows(batch, method, outcome, seconds, data_range, details):
                    rows[row["image"], row["relative_noise"], method] = row
                bar.advance(task, batch.delta.numel())
    return [rows[name, level, method] for name in named for level in levels for method in methods]


def _named(images: Mapping[str, Tensor] | Tensor) -> dict[str, Tensor]:
    if isinstance(images, Tensor):
        check_images("images", images)
        images = {str(number): image for number, image in enumerate(as_batch(images))}
    if not isinstance(images, Mapping):
        raise TypeError(
            f"images must be a dict of tensors by name or one tensor, not {type(images).__name__}"
        )
    if not images:
        raise ValueError("images is empty; give at least one")
    for name, image in images.items():
        check_images(f"images[{name!r}]", image)
        if image.shape[:-3].numel() != 1:
            raise ValueError(
                f"images[{name!r}] must be one image, (H, W) or (C, H, W), not {tuple(image.shape)}"
            )
        if not image.isfinite().all():
            raise ValueError(f"images[{name!r}] holds NaN or infinity, so it cannot be a truth")
    return {name: as_batch(image)[0] for name, image in images.items()}


def _checked_levels(relative_noise: Sequence[float]) -> list[float]:
    values = torch.as_tensor(relative_noise, dtype=torch.float64)
    levels = values.reshape(-1).tolist()
    if values.ndim > 1 or not levels or len(set(levels)) < len(levels):
        raise ValueError(
            f"relative_noise must list one or more different levels, not {relative_noise}"
        )
    for level in levels:
        check_positive("relative_noise", level, or_zero=True)
    return levels


def _simulate(operator: Map, images: dict[str, Tensor], levels: list[float], seed: int) -> _Batch:
    model, scenes = as_operator(operator), torch.stack(list(images.values()))
    clean = model(scenes)
    noisy = [
        add_noise(one, level, generator=_generator(seed, name, level))
        for level in levels
        for name, one in zip(images, clean, strict=True)
    ]
    data, delta = (
        torch.stack(part).unflatten(0, (len(levels), -1)) for part in zip(*noisy, strict=True)
    )
    truth = model.crop_margins(scenes)
    return _Batch(list(images), levels, truth.expand(len(levels), *truth.shape), data, delta)


def _generator(seed: int, name: str, level: float) -> torch.Generator:
    """On the CPU, so that every device sees the same noise."""
    digest = hashlib.sha256(ascii((int(seed), str(name), level)).encode()).digest()
    return torch.Generator().manual_seed(int.from_bytes(digest[:7], "little"))


def _rows(
    batch: _Batch,
    method: str,
    outcome: Result | Baseline,
    seconds: float,
    data_range: float,
    details: bool,
) -> Iterator[Row]:
    if outcome.image.shape != batch.truth.shape:
        raise ValueError(
            f"methods[{method!r}] returned shape {tuple(outcome.image.shape)}, but the images, as "
            f"(levels, images, C, H, W), have shape {tuple(batch.truth.shape)}"
        )
    result = outcome if isinstance(outcome, Result) else None
    for i, level in enumerate(batch.levels):
        for j, name in enumerate(batch.names):
            image, truth = outcome.image[i, j], batch.truth[i, j]
            row: Row = {
                "image": name,
                "relative_noise": level,
                "method": method,
                "iterations": int(result.iterations[i, j]) if result else None,
                "status": Status(int(result.status[i, j])).description if result else None,
                "delta": None if outcome.delta is None else outcome.delta[i, j].item(),
                "relative_error": relative_error(image, truth).item(),
                "psnr": psnr(image, truth, data_range).item(),
                "ssim": ssim(image, truth, data_range).item(),
                "seconds": seconds,
            }
            if details:
                history = result.history if result else None
                whole = (history.residual_norm, history.error) if history else (None, None)
                curves = (c if c is None else c[i, j, : row["iterations"] + 1] for c in whole)
                row.update(zip(DETAILS, (truth, batch.data[i, j], image, *curves), strict=True))
            yield row


def _clock(data: Tensor) -> float:
    if data.is_cuda:
        torch.cuda.synchronize(data.device)
    return time.perf_counter()


def _progress_bar(shown: bool) -> Progress:
    name = TextColumn("{task.description}", markup=False)
    columns = name, BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    return Progress(*columns, console=Console(stderr=True), disable=not shown)
