"""The one limit on sizes, which is checked before anything of that size is allocated."""

import math
from collections.abc import Sequence
from enum import IntEnum

from ddir_torch.io import MAX_PIXELS


class Cost(IntEnum):
    """What one element counts against `max_pixels`."""

    STORED = 1  # a pixel of a page
    SOLVED = 8  # a value of what the solver must hold whole: a slice, a sinogram, a PSF
    LISTED = 100  # a page, a detector row or an angle


def check_size(subject: str, shape: Sequence[int], max_pixels: int, cost: Cost) -> None:
    """`subject` is a noun, such as "a slice". A `max_pixels` below the default binds only pages."""
    max_pixels = max_pixels if cost == Cost.STORED else max(max_pixels, MAX_PIXELS)
    count = math.prod(map(int, shape))
    if count * cost > max_pixels:
        size = f"{'×'.join(map(str, shape))} = {count:,} pixels" if shape[1:] else f"{count:,}"
        raise ValueError(
            f"{subject} is {size}, above the limit of {max_pixels // cost:,}; "
            f"if that is meant, raise it with --max-pixels {count * cost}"
        )
