"""The `name=value` lines in which laboratory scanners state their geometry."""

import math
from pathlib import Path

from ddir_torch.io.text.lines import read_lines


class Fields:
    """Names are matched in any case. Of two with one name, the first counts."""

    def __init__(self, path: Path) -> None:
        lines = (text.partition("=") for _, text in reversed(read_lines(path)))
        self._values = {name.strip().lower(): value.strip() for name, _, value in lines}

    def text(self, name: str, default: str = "") -> str:
        return self._values.get(name.lower(), default)

    def number(self, name: str, default: float | None = None) -> float:
        if not (text := self.text(name)):
            if default is None:
                raise ValueError(f"states no {name}")
            return default
        try:
            value = float(text.replace(",", "."))  # Windows writes numbers in its own language
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise ValueError(f"states {name}={text}, which is not a number")
        return value

    def positive(self, name: str, default: float | None = None) -> float:
        if (value := self.number(name, default)) <= 0:
            raise ValueError(f"states {name}={value:g}, which must be above 0")
        return value

    def count(self, name: str) -> int:
        if not (value := self.positive(name)).is_integer():
            raise ValueError(f"states {name}={value:g}, which must be a whole number")
        return int(value)

    def distances(self, to_axis: str, to_detector: str) -> tuple[float, float]:
        """The source's and the detector's from the axis, from those stated from the source."""
        source, reach = self.positive(to_axis), self.positive(to_detector)
        if reach < source:
            raise ValueError(f"states {to_detector}={reach:g}, less than {to_axis}={source:g}")
        return source, reach - source
