"""`ddir ct`."""

import functools
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import ddir_torch as ddir
from ddir_torch.cli.options import METHOD, on_files

Method = StrEnum("Method", ["preconditioned", "ddir", "fbp"])

_of_data = functools.partial(Option, rich_help_panel="Data")
_of_geometry = functools.partial(Option, rich_help_panel="Geometry")
_of_method = functools.partial(Option, rich_help_panel=METHOD)


@on_files
def ct(
    slices: Annotated[
        str | None, Option(metavar="A:B", help="Only the slices from A up to B, for a preview.")
    ] = None,
    every: Annotated[int, Option(metavar="N", help="Use every N-th projection.")] = 1,
    size: Annotated[
        int | None, Option(help="The slices' side in pixels. [default: the field of view]")
    ] = None,
    flats: Annotated[
        list[Path] | None,
        _of_data(metavar="F", help="Open-beam pictures: a file or a folder. May be repeated."),
    ] = None,
    darks: Annotated[
        list[Path] | None, _of_data(metavar="F", help="Pictures without the beam, likewise.")
    ] = None,
    counts: Annotated[
        bool | None,
        _of_data("--counts/--line-integrals", help="What the values are. [default: recognised]"),
    ] = None,
    projections: Annotated[
        bool | None,
        _of_data(
            "--projections/--sinograms",
            help="What the pages are. [default: projections if they have the flats' size]",
        ),
    ] = None,
    angles: Annotated[
        str | None,
        _of_geometry(
            metavar="FILE|START:STOP[:COUNT]",
            help="Degrees: a list in a text or .npy file, or even steps that leave out STOP. "
            "[default: the file's own; else half a turn or a full one, as recognised]",
        ),
    ] = None,
    center: Annotated[
        float | None,
        _of_geometry(help="The rotation axis, in cells from 0. [default: found in each scan]"),
    ] = None,
    source_distance: Annotated[
        float | None, _of_geometry(help="From the axis to the source of a fan or cone beam.")
    ] = None,
    detector_distance: Annotated[
        float | None, _of_geometry(help="From the axis to its flat detector.")
    ] = None,
    cell_size: Annotated[
        float | None,
        _of_geometry(help="On the detector, in the distances' unit; the output states it as mm."),
    ] = None,
    cone: Annotated[
        bool, _of_geometry("--cone", help="The slices are the rows of a cone beam's detector.")
    ] = False,
    squared: Annotated[
        bool, _of_data("--squared", help="The data are squared line integrals (phase retrieval).")
    ] = False,
    noise_std: Annotated[
        float | None,
        _of_data(
            help="The noise's standard deviation in the sinogram's own values; for a raw scan, "
            "after the logarithm. [default: estimated for each slice]"
        ),
    ] = None,
    method: Annotated[
        Method, _of_method(help="ddir is the published algorithm; fbp is filtered back-projection.")
    ] = Method.preconditioned,
) -> dict[str, Any]:
    """Reconstruct CT scans from a parallel, fan or cone beam.

    An input is an NXtomo or Data Exchange scan, a folder or stack of projections with --flats, or
    sinograms in a TIFF, .npy or .mat file, shaped (slices, angles, cells) or (angles, cells). The
    slices are written as float32. Run the same command again to resume.
    """
    task = ddir.Tomography(
        angles=angles,
        center=center,
        every=every,
        size=size,
        squared=squared,
        fbp=method == "fbp",
        flats=flats or None,
        darks=darks or None,
        counts=counts,
        projections=projections,
        slices=slices,
        source_distance=source_distance,
        detector_distance=detector_distance,
        cell_size=cell_size,
        cone=cone,
    )
    return {"task": task, "method": method, "noise_std": noise_std}
