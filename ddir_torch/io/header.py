"""What an image file holds, apart from its pixels."""

import math
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any, Literal, NamedTuple

import numpy as np

from ddir_torch.io.optics import Optics
from ddir_torch.io.tone import ToneCurve
from ddir_torch.io.units import MICROMETRES_PER_INCH

_FINEST_PRINT_DPI = 1200


class VoxelSize(NamedTuple):
    """In micrometres; None along an axis of which the file says nothing."""

    z: float | None = None
    y: float | None = None
    x: float | None = None

    @classmethod
    def from_dpi(cls, dpi: tuple[float, float] | None) -> "VoxelSize":
        """A resolution measures the specimen only where it is too fine for a screen or a print."""
        if dpi is None or min(dpi) <= _FINEST_PRINT_DPI:
            return cls()
        return cls(None, MICROMETRES_PER_INCH / dpi[1], MICROMETRES_PER_INCH / dpi[0])


class Metadata(StrEnum):
    """What more than one format can hold, in words."""

    PIXEL_SIZE = "the pixel size"
    PLANE_SPACING = "the distance between planes"
    ICC_PROFILE = "the colour profile"
    EXIF = "the EXIF"
    XMP = "the XMP"
    OPTICS = "the optics"


@dataclass(frozen=True)
class Header:
    """A stack of equal pages, each an array of shape (height, width, samples)."""

    height: int
    width: int
    dtype: np.dtype
    colours: int = 1
    extras: int = 0  # samples after the colours, such as alpha
    stack_shape: tuple[int, ...] = ()
    # A letter for each axis of the stack: T (time), Z (depth), C (channel) or Q (not stated).
    stack_axes: str = ""
    bits: int | None = None  # of a sample, where the file packs fewer than its type has
    planar: bool = False  # stored sample by sample, as tifffile saves 3 or 4 pages unless told
    model: Literal["grey", "inverted grey", "rgb", "cmyk"] = "grey"
    turn: int = 1  # the EXIF orientation that reading undoes
    dpi: tuple[float, float] | None = None  # along x and y
    voxel_size: VoxelSize = field(default_factory=VoxelSize)
    seconds_apart: float | None = None  # along T
    optics: Optics = field(default_factory=Optics)
    is_axial: bool = False  # whether its rows lie along a microscope's axis, as in an xz scan
    tone: ToneCurve | None = None  # None: linear, untagged or scientific
    icc_profile: bytes | None = None
    exif: bytes | None = None
    xmp: bytes | None = None
    # By format name: details that only a file of the same format can carry on.
    native: dict[str, Any] = field(default_factory=dict)
    native_contents: tuple[str, ...] = ()  # those that a user would miss, in words
    unread: tuple[str, ...] = ()  # what no output carries on, in words
    notes: tuple[str, ...] = ()  # on how the file was read
    flaws: tuple[str, ...] = ()  # what its decoder has been heard to say of it
    processing: dict[str, str] = field(default_factory=dict)  # how we made it, for OME's formats

    def __post_init__(self) -> None:
        if len(self.stack_axes) != len(self.stack_shape):
            object.__setattr__(self, "stack_axes", "Q" * len(self.stack_shape))

    @property
    def full_scale(self) -> float:
        """The value of white: 255, 4095, 65535, or 1 for floats."""
        if self.dtype.kind == "f":
            return 1.0
        return float(2**self.bits - 1 if self.bits else np.iinfo(self.dtype).max)

    @property
    def resolution(self) -> tuple[float, float] | None:
        """The pixel size in dots per inch, along x and y, however the file states it."""
        _, y, x = self.voxel_size
        return (MICROMETRES_PER_INCH / x, MICROMETRES_PER_INCH / y) if x and y else self.dpi

    @property
    def metadata(self) -> list[Metadata]:
        values = self.resolution, self.voxel_size.z, self.icc_profile, self.exif, self.xmp
        has_optics = self.optics.numerical_aperture or any(map(any, self.optics.channels))
        return [kind for kind, value in zip(Metadata, (*values, has_optics), strict=True) if value]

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

    def as_float32(self) -> "Header":
        return replace(self, dtype=np.dtype(np.float32), bits=None)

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
