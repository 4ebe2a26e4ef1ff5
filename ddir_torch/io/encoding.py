"""Between a file's values and the light that the solver sees."""

import functools
from dataclasses import dataclass

import numpy as np

from ddir_torch.io.header import Header, to_file_type
from ddir_torch.io.rounding import count_beyond, range_of, to_pixels
from ddir_torch.io.tone import SRGB, ToneCurve

# Of the square root of light, in which a camera's curve is nearly straight: 1/256 of a level.
_TABLE_STEPS = 2**16 - 1
_SAMPLES_FOR_THE_SLOPE = 2**14


@dataclass(frozen=True, eq=False)
class Encoding:
    """Light is on the file's own scale: 255 is white in both, for 8 bits."""

    header: Header
    tone: ToneCurve | None

    @classmethod
    def of(cls, header: Header, gamma: str, has_gain: bool) -> "Encoding":
        stated = None if has_gain else header.tone  # a gain is that of linear values
        return cls(header, {"auto": stated, "srgb": SRGB, "none": None}[gamma])

    @property
    def is_for_display(self) -> bool:
        """Whether its values are shades on a screen, which end at white, not amounts of light."""
        header = self.header
        is_picture = header.model != "grey" or bool({"png", "jpeg"} & header.native.keys())
        return bool(self.tone) or (is_picture and header.dtype == np.uint8)

    @property
    def notes(self) -> list[str]:
        if tone := self.tone:
            evidence = (
                "--gamma" if tone is SRGB else f"{tone.evidence}; --gamma none overrules that"
            )
            return [f"deblurred in linear light: it is {tone.name}, according to {evidence}"]
        if tone := self.header.tone:
            return [f"deblurred its values as they are, though {tone.evidence} says {tone.name}"]
        return []

    def light(self, pixels: np.ndarray, unit: float, dtype: type = np.float32) -> np.ndarray:
        """The colours of (..., samples) pixels, as (colours, ...) in `unit`s."""
        colours = np.moveaxis(pixels[..., : self.header.colours], -1, 0)
        light: np.ndarray = np.empty(colours.shape, dtype)
        if self.tone and colours.dtype in (np.uint8, np.uint16):
            table = (self._light_of_levels / unit).astype(dtype)
            return np.take(table, colours, out=light, mode="clip")
        with np.errstate(over="ignore"):
            np.divide(self.to_linear(colours), np.float64(unit), out=light)
        if colours.dtype.kind == "f" and (is_huge := np.isinf(light)).any():  # a fill value, maybe
            is_huge &= np.isfinite(colours)
            light[is_huge] = np.sign(light[is_huge]) * np.finfo(np.float32).max
        return light

    def values(self, light: np.ndarray, unit: float) -> np.ndarray:
        """(..., colours) light as the file's values, not yet rounded."""
        light = light if unit == 1 else light * np.float64(unit)
        scale = self.header.full_scale
        return scale * self.tone.from_linear(light / scale) if self.tone else light

    def pixels(self, light: np.ndarray, unit: float) -> np.ndarray:
        """(H, W, colours) light in the file's type."""
        if not self.tone:
            return to_pixels(self.values(light, unit), self.header)
        if self.header.dtype != np.uint8:
            return to_file_type(self.values(light, unit), self.header.dtype)
        steps = light * np.float32(unit * _TABLE_STEPS**2 / self.header.full_scale)
        np.sqrt(steps.clip(0, _TABLE_STEPS**2, out=steps), out=steps)
        return self._levels_of_steps[steps.astype(np.uint16)]

    def count_clipped(self, light: np.ndarray, unit: float) -> int:
        """How many of these values `pixels` clips."""
        return count_beyond(light, *self.to_linear(np.array(range_of(self.header))) / unit)

    def to_linear(self, values: np.ndarray) -> np.ndarray:
        scale = self.header.full_scale
        return scale * self.tone.to_linear(values / scale) if self.tone else values

    def slope(self, pixels: np.ndarray) -> float:
        """By how much a small deviation in these pixels grows in linear light, as an RMS."""
        if not self.tone:
            return 1.0
        stride = max(1, round((pixels.size / _SAMPLES_FOR_THE_SLOPE) ** (1 / (pixels.ndim - 1))))
        sample = pixels[(slice(None, None, stride),) * (pixels.ndim - 1)][
            ..., : self.header.colours
        ]
        sample, step = np.nan_to_num(sample.astype(float), posinf=0), self.header.full_scale / 510
        slopes = (self.to_linear(sample + step) - self.to_linear(sample - step)) / (2 * step)
        return float(np.sqrt(np.mean(slopes**2)))

    @functools.cached_property
    def _light_of_levels(self) -> np.ndarray:
        return self.to_linear(np.arange(self.header.full_scale + 1))

    @functools.cached_property
    def _levels_of_steps(self) -> np.ndarray:
        light = ((np.arange(_TABLE_STEPS + 1) + 0.5) / _TABLE_STEPS) ** 2 * self.header.full_scale
        return to_file_type(self.values(light, 1).clip(0, self.header.full_scale), np.dtype("u1"))
