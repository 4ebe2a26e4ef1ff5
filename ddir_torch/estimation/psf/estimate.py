"""The entry points: pictures in, PSFs and a verdict on each out."""

import warnings

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ...arrays import accepts_arrays
from ...checks import as_real_tensor, broadcasts_to, check_count, check_images
from ...kernels.precision import full_precision
from ...operators.selection import as_batch, flatten_batch
from . import taps
from .choice import choose
from .levelling import plain_and_levelled
from .pyramid import free_form_psf
from .region import informative_region
from .streaks import has_streaks
from .verdict import BlurEstimate, Verdict

_LARGEST_RADIUS = 48  # holds a shake of 70 pixels, whose centroid is seldom in its middle
_RADII_A_SIDE = 6  # a picture must be this many of the PSF's radii wide to tell it
_REGION_SIDE = 640
_SMALLEST_SIDE = 32


@accepts_arrays
def estimate_psf(
    data: Tensor,
    *,
    size: int | None = None,
    guess: Tensor | ArrayLike | None = None,
    weights: Tensor | None = None,
) -> Tensor:
    """Each picture's PSF, from the picture alone: camera shake, defocus or Gaussian softness.

    It is (..., 1, h, w) for data (..., C, H, W), and (h, w) for (H, W), as `Blur` takes it. Where
    no blur was found it is a single tap, and a warning says why. `ddir_torch.blind.find_blur` takes
    the same arguments, and returns that verdict with the PSF.

    Args:
        data: in linear light, on any scale. The channels share one PSF.
        size: the PSF's side; by default it is found, up to 97 and a third of the picture's.
        guess: a rough PSF to start from, for all pictures or for each.
        weights: 0 at samples to leave out. Clipped lights, NaN and infinity are left out anyway.
    """
    estimate = find_blur(data, size=size, guess=guess, weights=weights)
    for verdict in Verdict:
        places = (estimate.verdict == verdict).nonzero().tolist()
        if places and verdict.note:
            listed = ", ".join([str(place) for place in places[:5]] + ["..."] * (len(places) > 5))
            where = f" at {listed}" if places[0] else ""
            warnings.warn(f"the PSF{where} is a single tap: {verdict.note}", stacklevel=3)
    return estimate.psf


@torch.no_grad()
def find_blur(
    data: Tensor,
    *,
    size: int | None = None,
    guess: Tensor | ArrayLike | None = None,
    weights: Tensor | None = None,
) -> BlurEstimate:
    """As `estimate_psf`, with each picture's `Verdict` in place of the warnings."""
    check_images("data", data)
    if not data.numel():
        raise ValueError(f"data of shape {tuple(data.shape)} holds no picture")
    batch, pictures = tuple(data.shape[:-3]), as_batch(data.detach())
    start = None if guess is None else _checked_guess(guess, batch, pictures)
    radius = _radius(data, size, start)
    if weights is not None:
        if not broadcasts_to(weights.shape, data.shape):
            raise ValueError(
                f"weights of shape {tuple(weights.shape)} do not fit data of {tuple(data.shape)}"
            )
        weights = as_batch(weights.to(data.device).expand(data.shape))

    if min(data.shape[-2:]) < _SMALLEST_SIDE:
        psf = pictures.new_ones(len(pictures), 1, 1, 1)
        verdict = torch.full((len(pictures),), Verdict.FEATURELESS, device=data.device)
    else:
        with full_precision(data.device):
            side = max(_REGION_SIDE, _RADII_A_SIDE * radius)
            region = informative_region(pictures, weights, side)
            plain, levelled = plain_and_levelled(region)
            free = free_form_psf((plain, levelled), radius, start)
            psf, verdict = choose(levelled.data, free, start)
        is_round = (psf == psf.flip(2, 3)).flatten(1).all(1)  # or a single tap
        for row in is_round.nonzero()[:, 0].tolist():
            if has_streaks(region.data[row, 0].cpu().numpy()):
                psf[row], verdict[row] = (
                    taps.framed(psf.new_ones(1, 1, 1, 1), psf.shape[3])[0],
                    Verdict.FAILED,
                )

    psf = taps.trimmed(psf) if size is None else taps.framed(psf, size)
    psf = psf.to(data.dtype).reshape(*batch, *psf.shape[1:])
    return BlurEstimate(psf[0] if data.ndim == 2 else psf, verdict.view(batch))


def _radius(data: Tensor, size: int | None, guess: Tensor | None) -> int:
    side = min(data.shape[-2:])
    if size is None:
        guessed = 0 if guess is None else min(max(guess.shape[-2:]) // 2, side // 4)
        return max(min(_LARGEST_RADIUS, side // _RADII_A_SIDE), guessed)
    check_count("size", size, least=3)
    if size > side // 2:
        raise ValueError(
            f"a PSF of size {size} cannot be told from a picture of {data.shape[-2]}×"
            f"{data.shape[-1]}; the size may be half its shorter side at most"
        )
    return min(3 * size // 4, side // 4)  # about the centroid, which is seldom in the middle


def _checked_guess(guess: Tensor | ArrayLike, batch: tuple[int, ...], pictures: Tensor) -> Tensor:
    values = as_real_tensor("guess", guess).detach()
    if values.ndim < 2 or not values.numel() or (1, *values.shape)[-3] != 1:
        raise ValueError(
            f"guess must be shaped (h, w) or (..., 1, h, w), not {tuple(values.shape)}"
        )
    if not (values.sum((-2, -1)) > 0).all():
        raise ValueError("guess must sum to more than 0, or it passes no light")
    dtype = torch.promote_types(pictures.dtype, torch.float32)
    values = flatten_batch("guess", values.clamp(min=0), batch).to(pictures.device, dtype)
    return taps.normalised(values).expand(len(pictures), -1, -1, -1)
