"""What a microscope's file says of its objective and its light."""

import math
import re
from typing import NamedTuple

WIDEFIELD, CONFOCAL, TRANSMITTED = "widefield", "confocal", "transmitted"
# As the vendors and OME name them. The first match stands; those before "confocal" have no model.
_MODES = {
    "transmit|bright|^tl|dicontrast|phasecontrast": TRANSMITTED,
    "multiphoton": "multiphoton",
    r"\bi?sim\b|structured": "structured illumination",
    "spim": "light sheet",
    r"\bsted\b": "STED",
    "confocal|laserscan|spectralimaging": CONFOCAL,
    "widefield|fluo|tirf|totalinternal": WIDEFIELD,
}
_INDEX_OF_MEDIUM = {
    "air": 1.0,
    "dry": 1.0,
    "water": 1.333,
    "sil": 1.406,
    "glyc": 1.46,
    "oil": 1.515,
}


class Channel(NamedTuple):
    """Each is None where the file does not say."""

    name: str | None = None
    wavelength_nm: float | None = None  # emitted
    mode: str | None = None
    pinhole: float | None = None  # its diameter in Airy units


class Optics(NamedTuple):
    numerical_aperture: float | None = None
    refractive_index: float | None = None  # of the immersion medium
    channels: tuple[Channel, ...] = ()


def mode_named(*words: str | None) -> str | None:
    text = " ".join(filter(None, words)).lower()
    return next((mode for pattern, mode in _MODES.items() if re.search(pattern, text)), None)


def index_of(*media: str | None) -> float | None:
    """The refractive index of the first medium that has a usual one."""
    names = [(medium or "").strip().lower() for medium in media]
    return next(
        (n for name in names for key, n in _INDEX_OF_MEDIUM.items() if name.startswith(key)), None
    )


def positive(value: object, factor: float = 1.0) -> float | None:
    """None unless this is a number above 0, or its text. Files write 0 for what is not known."""
    try:
        number = float(str(value)) * factor
    except ValueError:
        return None
    return number if 0 < number < math.inf else None
