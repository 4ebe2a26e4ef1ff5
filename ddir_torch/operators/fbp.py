"""Filtered back-projection."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from ..kernels.correlation import fast_length
from ..kernels.projection import Scan, smear

# As functions of the frequency, in cycles per cell.
WINDOWS: dict[str, Callable[[Tensor], Tensor]] = {
    "ramp": torch.ones_like,
    "shepp-logan": torch.sinc,
    "cosine": lambda f: torch.cos(math.pi * f),
    "hamming": lambda f: 0.54 + 0.46 * torch.cos(2 * math.pi * f),
    "hann": lambda f: 0.5 + 0.5 * torch.cos(2 * math.pi * f),
}


def filtered_back_projection(sinograms: Tensor, angles: Tensor, scan: Scan, window: str) -> Tensor:
    """Sinograms (N, C, angles, cells) to planes (N·C, H, W)."""
    if window not in WINDOWS:
        raise ValueError(f"filter must be one of {', '.join(WINDOWS)}, not {window!r}")
    rows = sinograms.flatten(0, 1)
    spacing = scan.spacing
    if scan.source:
        offset = torch.arange(scan.cells, dtype=rows.dtype, device=rows.device) - scan.center
        rows = rows * torch.cos(torch.atan(offset * spacing / scan.reach))
        spacing *= scan.source / scan.reach
    # The filtered rows go on past the detector, and pixels out there need them.
    needed = scan.steps / 2 / spacing - min(scan.center, scan.cells - 1 - scan.center)
    extra = max(math.ceil(needed), 0)
    rows = _ramp_filter(functional.pad(rows, (extra, extra)), window)
    rows = rows * (view_weights(angles, scan) / spacing).to(rows.dtype)[:, None]
    return smear(rows, angles, scan._replace(center=scan.center + extra, spacing=spacing))


def view_weights(angles: Tensor, scan: Scan) -> Tensor:
    """Each view's share of π. A missing wedge is not heaped onto the views at its edges."""
    period = 2 * math.pi if scan.source else math.pi
    ordered, order = (angles % period).sort()
    gaps = ordered.diff(append=ordered[:1] + period)
    if len(gaps) > 2:
        widest, second = gaps.topk(2).values
        gaps = gaps.clamp(max=torch.where(widest > 4 * second, second, widest))
    shares = (gaps + gaps.roll(1)) * (math.pi / period / 2)
    return torch.empty_like(shares).index_copy(0, order, shares)


def _ramp_filter(rows: Tensor, window: str) -> Tensor:
    """The ramp is sampled in space (Ramachandran and Lakshminarayanan), so the mean stays right."""
    length = fast_length(2 * rows.shape[-1])
    lag = torch.arange(length, dtype=rows.dtype, device=rows.device)
    lag = torch.minimum(lag, length - lag)
    taps = torch.where(lag == 0, 0.25, -(lag % 2) / (math.pi * lag.clamp(min=1)) ** 2)
    frequencies = torch.fft.rfftfreq(length, dtype=rows.dtype, device=rows.device)
    response = torch.fft.rfft(taps).real * WINDOWS[window](frequencies)
    return torch.fft.irfft(torch.fft.rfft(rows, length) * response, length)[..., : rows.shape[-1]]
