"""What a part yields, and how it is shown: as a Markdown table and as a contact sheet."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from statistics import fmean

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image, ImageDraw, ImageFont

from ddir_torch.cli import main

_SMALLEST_SIDE = 256  # smaller pictures are enlarged; none is shrunk, which would hide its faults
_GAP, _CAPTION = 6, 20


@dataclass(frozen=True)
class Case:
    """One input, restored by us and by the rivals.

    table: the title, with the scores' unit. Consecutive cases with one title share a table.
    scores: by column. A column of floats gets a mean.
    pictures: by method, (H, W) or (H, W, 3), shown side by side.
    limits: the values shown as black and white in all of them; by default the first one's range.
    """

    table: str
    name: str
    scores: Mapping[str, float | int | str] = field(default_factory=dict)
    pictures: Mapping[str, ArrayLike] = field(default_factory=dict)
    limits: tuple[float, float] | None = None


def run_command(*arguments: object) -> None:
    """Run `ddir` with these arguments, in this process."""
    if status := main([str(argument) for argument in arguments]):
        raise SystemExit(f"ddir {' '.join(map(str, arguments))} ended with status {status}")


def table(cases: Sequence[Case]) -> str:
    columns = list(dict.fromkeys(column for case in cases for column in case.scores))
    rows = [[case.name, *(case.scores.get(column, "") for column in columns)] for case in cases]
    means = [
        fmean(values) if all(isinstance(value, float) for value in values) else ""
        for values in list(zip(*rows, strict=True))[1:]
    ]
    if len(cases) > 1 and any(mean != "" for mean in means):
        rows.append(["**mean**", *means])
    lines = [["case", *columns], ["---"] * (1 + len(columns)), *rows]
    return "\n".join(
        [f"{cases[0].table}\n", *(f"| {' | '.join(map(_cell, line))} |" for line in lines)]
    )


def write(cases: Sequence[Case], path: Path) -> None:
    """A row of captioned pictures for each case."""
    rows = [_panels(case) for case in cases]
    heights = [_CAPTION + max(panel.height for panel in row.values()) + _GAP for row in rows]
    font = ImageFont.load_default(14)

    def room(caption: str, panel: Image.Image) -> int:
        return max(panel.width, round(font.getlength(caption)) + _GAP) + _GAP

    width = max(sum(room(*cell) for cell in row.items()) for row in rows)
    page = Image.new("RGB", (width, sum(heights)), "white")
    pen, top = ImageDraw.Draw(page), 0
    for row, height in zip(rows, heights, strict=True):
        left = 0
        for caption, panel in row.items():
            pen.text((left + 2, top + 2), caption, fill="black", font=font)
            page.paste(panel, (left, top + _CAPTION))
            left += room(caption, panel)
        top += height
    path.parent.mkdir(parents=True, exist_ok=True)
    page.save(path, compress_level=3)


def _cell(value: float | int | str) -> str:
    if isinstance(value, float):
        return f"{value:.2f}" if abs(value) >= 1 or value == 0 else f"{value:.3g}"
    return str(value)


def _panels(case: Case) -> dict[str, Image.Image]:
    pictures = {label: np.asarray(pixels, np.float64) for label, pixels in case.pictures.items()}
    low, high = case.limits or np.nanpercentile(next(iter(pictures.values())), [0.1, 99.9])
    panels = {}
    for label, pixels in pictures.items():
        levels = np.nan_to_num((pixels - low) / (high - low or 1)).clip(0, 1)
        panel = Image.fromarray(np.rint(255 * levels).astype(np.uint8))
        zoom = max(1, round(_SMALLEST_SIDE / panel.width))
        caption = f"{label}: {_cell(case.scores[label])}" if label in case.scores else label
        panels[caption if panels else f"{case.name}; {caption}"] = panel.resize(
            (zoom * panel.width, zoom * panel.height), Image.Resampling.NEAREST
        )
    return panels
