"""Tone curves: how a file's values stand for light, and what in the file says so."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

# A knot at every 8-bit level. Between knots, the sRGB curve is straight to 1e-7.
_LEVELS = np.linspace(0, 1, 16 * 255 + 1)
_LINEAR_WITHIN = 2e-3  # half an 8-bit level
_RELATIVE_COLORIMETRIC = 1  # an ICC rendering intent


@dataclass(frozen=True)
class ToneCurve:
    """A rising map from encoded values to linear light, both 0 at black and 1 at white.

    It goes on straight above white and is mirrored below black, so no value is clipped.
    """

    name: str  # "sRGB", "gamma 1.8"
    evidence: str  # "its camera EXIF": reads on from "according to"
    light: np.ndarray = field(repr=False, compare=False)  # at evenly spaced encoded values

    def to_linear(self, encoded: np.ndarray) -> np.ndarray:
        return _mapped(encoded, _LEVELS, self.light)

    def from_linear(self, light: np.ndarray) -> np.ndarray:
        return _mapped(light, self.light, _LEVELS)


def _srgb_light(encoded: np.ndarray) -> np.ndarray:  # IEC 61966-2-1
    return np.where(encoded <= 0.04045, encoded / 12.92, ((encoded + 0.055) / 1.055) ** 2.4)


def _bt709_light(encoded: np.ndarray) -> np.ndarray:  # ITU-R BT.709, the camera's curve inverted
    return np.where(encoded < 0.081, encoded / 4.5, ((encoded + 0.099) / 1.099) ** (1 / 0.45))


def _pq_light(encoded: np.ndarray) -> np.ndarray:  # SMPTE ST 2084
    root = encoded ** (1 / 78.84375)
    return (np.maximum(root - 0.8359375, 0) / (18.8515625 - 18.6875 * root)) ** (16384 / 2610)


def _hlg_light(encoded: np.ndarray) -> np.ndarray:  # ITU-R BT.2100
    highlights = (np.exp((encoded - 0.55991073) / 0.17883277) + 0.28466892) / 12
    return np.where(encoded <= 0.5, encoded**2 / 3, highlights)


SRGB = ToneCurve("sRGB", "the request", _srgb_light(_LEVELS))

# By their transfer characteristics in ITU-T H.273.
_VIDEO_CURVES: dict[int, tuple[str, Callable[[np.ndarray], np.ndarray]]] = {
    **dict.fromkeys((1, 6, 14, 15), ("BT.709", _bt709_light)),
    13: ("sRGB", _srgb_light),
    16: ("PQ", _pq_light),
    18: ("HLG", _hlg_light),
}


def srgb(evidence: str) -> ToneCurve:
    return replace(SRGB, evidence=evidence)


def power_law(gamma: float, evidence: str) -> ToneCurve | None:
    """Light is the encoded value to the power `gamma`."""
    return _curve(f"gamma {gamma:.3g}", evidence, _LEVELS**gamma) if 0.1 < gamma < 10 else None


def video_curve(code: int, evidence: str) -> ToneCurve | None:
    if code not in _VIDEO_CURVES:
        return None
    name, light = _VIDEO_CURVES[code]
    return _curve(name, evidence, light(_LEVELS))


def from_icc_profile(profile: bytes) -> ToneCurve | None:
    """The luminance of the profile's greys, by Little CMS. None if it is linear or unusable."""
    import imagecodecs

    space = {b"RGB ": "rgb", b"GRAY": "gray"}.get(profile[16:20])
    if space is None:
        return None
    greys = _LEVELS.astype(np.float32)[None]
    try:
        xyz = imagecodecs.cms_transform(
            np.dstack([greys] * 3) if space == "rgb" else greys,
            profile,
            imagecodecs.cms_profile("xyz"),
            colorspace=space,
            outcolorspace="xyz",
            outdtype=np.float32,
            intent=_RELATIVE_COLORIMETRIC,
        )
    except (imagecodecs.CmsError, ValueError):
        return None
    luminance = xyz[0, :, 1].astype(np.float64)
    if np.abs(luminance - SRGB.light).max() < _LINEAR_WITHIN / 4:
        return srgb("its ICC profile")
    return _curve("the profile's own curve", "its ICC profile", luminance)


def _curve(name: str, evidence: str, light: np.ndarray) -> ToneCurve | None:
    if not light[-1] > light[0]:
        return None
    # Tables have flat steps near black; a slight slope makes them invertible.
    light = np.maximum.accumulate(light - light[0]) + 1e-6 * _LEVELS
    light /= light[-1]
    is_linear = np.abs(light - _LEVELS).max() < _LINEAR_WITHIN
    return None if is_linear else ToneCurve(name, evidence, light)


def _mapped(values: np.ndarray, knots: np.ndarray, results: np.ndarray) -> np.ndarray:
    values = np.asarray(values)
    size = np.abs(values)
    last_level = -17  # the slope over one 8-bit level, as a table's last step may be flat
    slope = (1 - results[last_level]) / (1 - knots[last_level])
    mapped = np.interp(size, knots, results) + slope * np.maximum(size - 1, 0)
    return np.copysign(mapped, values).astype(np.result_type(values, np.float32))
