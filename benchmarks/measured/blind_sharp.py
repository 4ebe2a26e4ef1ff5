"""`--blind` on sharp pictures, which it should leave as they are."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .photographs import deblur, read
from .sheet import Case


def cases(data: Path, work: Path) -> Iterator[Case]:
    for folder in ("Set12", "BSD68"):
        counts = {"unchanged": 0, "unchanged, with a doubt": 0, "changed": 0}
        for source in sorted((data / "images" / folder).iterdir()):
            restored, record = deblur(source, work, "--blind")
            if np.array_equal(restored, sharp := read(source)):
                counts["unchanged, with a doubt" if record["doubts"] else "unchanged"] += 1
                continue
            counts["changed"] += 1
            psnr = 10 * np.log10(255**2 / np.mean((restored - sharp.astype(float)) ** 2))
            scores = {"PSNR": float(psnr), "status": record["status"]}
            pictures = {"input": sharp, "blind": restored}
            yield Case(f"Changed in {folder}", source.stem, scores, pictures, (0, 255))
        yield Case(f"Sharp pictures of {folder}", "count", counts)
