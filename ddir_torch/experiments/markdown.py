"""One experiment's results beside the published ones."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from statistics import fmean, geometric_mean

from .paper import MEASURES
from .sweeps import Row

_CREDIT = (
    "The published figures are from Bajpai, Giri, Jahn and Jha, *On the convergence of an adaptive "
    "denoiser driven iterative regularization with early stopping*."
)
_QUICK = (
    "**Quick mode:** the images are small and the steps few, so these figures cannot be compared "
    "with the paper's."
)
_FORMATS = {"iterations": "d", "relative_error": ".3f", "psnr": ".2f", "ssim": ".3f"}


def report(description: str, rows: list[Row], pictures: Sequence[str]) -> str:
    parts = [f"# {rows[0]['experiment']}", description, _CREDIT]
    if rows[0]["quick"]:
        parts.append(_QUICK)
    else:
        header = "setting", "method", "mean PSNR difference", "mean of its size", "index ratio"
        runs = _grouped(rows, "setting", "method")
        parts += [
            "## Distance from the paper",
            "Differences are ours minus the paper's, in dB. The ratio is our stopping index over "
            "the paper's, as a geometric mean.",
            _table(header, ([*key, *distance(group)] for key, group in runs.items())),
        ]
    header_of_cells = "image", "noise", "method", "iterations", "relative error", "PSNR", "SSIM"
    for (setting,), group in _grouped(rows, "setting").items():
        cells = (
            [r["image"], f"{r['relative_noise']:g}", r["method"], *(_pair(r, m) for m in MEASURES)]
            for r in group
        )
        parts += [f"## {setting}", "Ours, then the paper's in brackets."]
        parts.append(_table(header_of_cells, cells))
    parts += ["## Figures", *(f"![{name}]({name})" for name in pictures)]
    return "\n\n".join(parts) + "\n"


def distance(rows: list[Row]) -> tuple[str, str, str]:
    gaps = [row["psnr"] - row["published_psnr"] for row in rows]
    ratios = [row["iterations"] / row["published_iterations"] for row in rows if row["iterations"]]
    ratio = f"{geometric_mean(ratios):.2f}" if ratios else "–"
    return f"{fmean(gaps):+.2f}", f"{fmean(map(abs, gaps)):.2f}", ratio


def _grouped(rows: list[Row], *keys: str) -> dict[tuple[str, ...], list[Row]]:
    groups = defaultdict(list)
    for row in rows:
        groups[tuple(row[key] for key in keys)].append(row)
    return groups


def _pair(row: Row, measure: str) -> str:
    ours, theirs = row[measure], row[f"published_{measure}"]
    if ours is None:
        return "–"
    # The paper's own digits: it gives some errors to two places only.
    return f"{ours:{_FORMATS[measure]}} ({theirs:{'.2f' if measure == 'psnr' else 'g'}})"


def _table(header: Sequence[str], lines: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(line)} |" for line in (header, ["---"] * len(header), *lines))
