"""The paper's kinds of figure, for one image's rows."""

from typing import TYPE_CHECKING

from .sweeps import Row

if TYPE_CHECKING:  # matplotlib loads only when something is drawn
    from matplotlib.figure import Figure

_TILE = 2.2  # inches


def pictures(title: str, rows: list[Row]) -> "Figure":
    """A line for each noise level: the truth, the data and each reconstruction."""
    levels = _by_level(rows)
    columns = 2 + len(levels[0])
    figure = _figure(title, _TILE * columns, (_TILE + 0.3) * len(levels) + 0.8)
    grid = figure.subplots(len(levels), columns, squeeze=False)
    for axes, runs in zip(grid, levels, strict=True):
        truth, data = runs[0]["truth"], runs[0]["data"]
        tiles = [("truth", truth, ""), ("data", data, "")]
        tiles += [(_label(run, "\n"), run["reconstruction"], _score(run)) for run in runs]
        for axis, (label, image, score) in zip(axes, tiles, strict=True):
            low, high = (0, 1) if image.shape == truth.shape else (None, None)
            axis.imshow(image[0].numpy(force=True), cmap="gray", vmin=low, vmax=high, aspect="auto")
            axis.set(xticks=[], yticks=[], box_aspect=1)
            axis.set_xlabel(score, fontsize=9)
            if runs is levels[0]:
                axis.set_title(label, fontsize=9, parse_math=False)
        axes[0].set_ylabel(_noise(runs))
    return figure


def curves(title: str, rows: list[Row]) -> "Figure":
    """A column for each noise level: error and residual by iteration, with the stopping indices."""
    levels = _by_level([row for row in rows if row["error_curve"] is not None])
    figure = _figure(title, max(3.6 * len(levels), 10), 7.5)
    grid = figure.subplots(2, len(levels), squeeze=False, sharex="col")
    for (error, residual), runs in zip(grid.T, levels, strict=True):
        style = {"marker": "o", "markevery": [-1], "markersize": 5, "linewidth": 1}
        for run in runs:
            error.plot(run["error_curve"].numpy(force=True), label=str(run["iterations"]), **style)
            residual.plot(run["residual_curve"].numpy(force=True) / run["delta"], **style)
        above = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "frameon": False}
        error.legend(
            title=f"{_noise(runs)}; stops at", fontsize=8, ncols=4, columnspacing=1, **above
        )
        residual.axhline(1, color="grey", linestyle="--", linewidth=1)
        residual.set_xscale("symlog", linthresh=1, linscale=0.3)
        last = max(run["iterations"] for run in runs)
        residual.set(xlabel="iteration", yscale="log", xlim=(0, 1.4 * last + 1))
    grid[0, 0].set_ylabel("relative error")
    grid[1, 0].set_ylabel("residual norm / δ")
    labels = [_label(run, ", ") for run in levels[0]]
    legend = figure.legend(grid[0, 0].lines, labels, loc="outside lower center", ncols=3)
    for text in legend.get_texts():
        text.set_parse_math(False)
    return figure


def _figure(title: str, width: float, height: float) -> "Figure":
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width, height), dpi=100, layout="constrained")
    figure.suptitle(title, parse_math=False)
    return figure


def _by_level(rows: list[Row]) -> list[list[Row]]:
    levels = dict.fromkeys(row["relative_noise"] for row in rows)
    return [[row for row in rows if row["relative_noise"] == level] for level in levels]


def _label(row: Row, separator: str) -> str:
    return f"{row['method']}{separator}{row['setting']}"


def _noise(rows: list[Row]) -> str:
    return f"relative noise {rows[0]['relative_noise']:g}"


def _score(row: Row) -> str:
    steps = "" if row["iterations"] is None else f", index {row['iterations']}"
    return f"{row['psnr']:.2f} dB{steps}"
