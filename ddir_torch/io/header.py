"""What an image file holds, apart from its pixels."""

import math
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np


@dataclass(frozen=True)
class Header:
    """A stack of equal pages, each an array of shape (height, width, samples)."""

    height: int
    width: int
    dtype: np.dtype
    colours: int = 1
    extras: int = 0  # samples after the colours, such as alpha
    stack_shape: tuple[int, ...] = ()
    planar: bool = False  # stored sample by sample, as tifffile saves 3 or 4 pages unless told
    model: Literal["grey", "inverted grey", "rgb", "cmyk"] = "grey"
    dpi: tuple[float, float] | None = None  # along x and y
    icc_profile: bytes | None = None
    exif: bytes | None = None
    # By format name: details that only a file of the same format can carry on.
    native: dict[str, Any] = field(default_factory=dict)

    @property
    def samples(self) -> int:
        return self.colours + self.extras

    @property
    def page_shape(self) -> tuple[int, int, int]:
        return self.height, self.width, self.samples

    @property
    def page_count(self) -> int:
        return math.prod(self.stack_shape)

    @property
    def array_shape(self) -> tuple[int, ...]:
        """The whole stack's shape, with no axis for a lone sample."""
        return self.stack_shape + self.page_shape[: 2 if self.samples == 1 else 3]

    def __str__(self) -> str:
        return f"{self.page_count} page(s) of {self.samples} {self.dtype} channel(s)"


def to_file_type(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Convert to a file's type: integers are rounded and clipped, floats keep their range."""
    if dtype.kind == "f":
        largest = np.finfo(dtype).max  # float16 would overflow to infinity
        return np.clip(values, -largest, largest).astype(dtype)
    limits = np.iinfo(dtype)
    # The largest 64-bit integers round up as floats, and would wrap.
    high = float(limits.max) if dtype.itemsize < 8 else np.nextafter(float(limits.max), 0)
    return np.clip(np.rint(values, dtype=np.float64), limits.min, high).astype(dtype)
