"""Lengths in the units that files name."""

import math

MICROMETRES_PER_INCH = 25_400.0
SECONDS = {
    "millisecond": 1e-3,
    "ms": 1e-3,
    "second": 1,
    "s": 1,
    "minute": 60,
    "min": 60,
    "hour": 3600,
    "h": 3600,
}
_SPELLINGS = {
    1e-6: "pm",
    1e-4: "å angstrom",
    1e-3: "nm nanometer nanometre",
    1.0: r"um µm μm \u00b5m micron micrometer micrometre",
    1e3: "mm millimeter millimetre",
    1e4: "cm centimeter centimetre",
    MICROMETRES_PER_INCH: "in inch inche",
    1e6: "m meter metre",
}
_MICROMETRES = {name: size for size, names in _SPELLINGS.items() for name in names.split()}


def micrometres(length: float | str | None, unit: str) -> float | None:
    """None unless this is a positive length in a known unit."""
    try:
        value = float(length or 0) * _MICROMETRES[unit.strip().lower().removesuffix("s")]
    except (KeyError, ValueError):
        return None
    return value if 0 < value < math.inf else None
