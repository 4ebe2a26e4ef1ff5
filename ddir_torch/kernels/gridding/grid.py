"""The sizes of the transforms, and the window that interpolates between them."""

import math
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from ..correlation import fast_length
from ..projection.scan import Scan

TAPS = 4  # of the window, along each axis
_OVERSAMPLING, _SMALLEST_GRID = 1.5, 32
_BETA = math.pi * math.sqrt((TAPS * (1 - 0.5 / _OVERSAMPLING)) ** 2 - 0.8)  # Beatty et al. (2005)
# Kaiser and Bessel's window I₀(β√q) − 1 as a series in q, from q¹ on. It is 1 in the middle.
_TERMS = [(_BETA**2 / 4) ** k / math.factorial(k) ** 2 for k in range(1, 9)]
SERIES = tuple(term / sum(_TERMS) for term in _TERMS)


class Grid(NamedTuple):
    """The image's spectrum is `tall` by `wide`. A view's has `length` frequencies.

    Its line has `samples` of them, out to the corners of the image's spectrum. What lies beyond
    the detector's Nyquist limit is folded back, as when rays are sampled. That gains up to 0.9 dB.
    """

    tall: int
    wide: int
    length: int
    samples: int

    @classmethod
    def of(cls, scan: Scan) -> Self:
        (height, width), row, column = scan.shape, scan.axis_row, scan.axis_column
        tall, wide = (
            fast_length(max(math.ceil(_OVERSAMPLING * side), _SMALLEST_GRID)) for side in scan.shape
        )
        radius = math.hypot(max(row + 1, height - row), max(column + 1, width - column))
        farthest = max(scan.center, scan.cells - 1 - scan.center)
        length = fast_length(
            max(math.ceil(radius / scan.spacing + farthest) + 2 * TAPS, scan.cells)
        )
        return cls(tall, wide, length, math.ceil(math.sqrt(0.5) * length * scan.spacing))


def lines(angles: Tensor, scan: Scan, grid: Grid) -> Tensor:
    """(3, views): from one frequency to the next, the cycles per pixel down and to the right.

    Last, the turns by which the phase falls, since the image's middle is not over the first cell.
    """
    radians = angles.double().deg2rad()
    down, right = -radians.sin() / scan.spacing, radians.cos() / scan.spacing
    y, x = scan.shape[0] // 2 - scan.axis_row, scan.shape[1] // 2 - scan.axis_column
    return torch.stack([down, right, scan.center + y * down + x * right]) / grid.length


def window(distance: Tensor) -> Tensor:
    q = (1 - (distance * (2 / TAPS)) ** 2).clamp(min=0)
    value = SERIES[-1] * q
    for term in reversed(SERIES[:-1]):
        value = (value + term) * q
    return value


def gains(side: int, length: int) -> np.ndarray:
    """For an axis of the image: they undo the fading that the window causes towards its ends."""
    nodes, weights = np.polynomial.legendre.leggauss(16)
    values = np.polynomial.polynomial.polyval(1 - nodes**2, (0, *SERIES)) * weights * TAPS / 2
    pixels = np.arange(side) - side // 2
    return 1 / (np.cos(np.outer(pixels, nodes * (math.pi * TAPS / length))) @ values)
