"""`ddir ct`."""

import functools
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import ddir_torch as ddir
from ddir_torch.cli.options import METHOD, on_files

Method = StrEnum("Method", ["preconditioned", "ddir", "fbp"])
Units = StrEnum("Units", ["pixel", "mm"])

_of_data = functools.partial(Option, rich_help_panel="Data")
_of_geometry = functools.partial(Option, rich_help_panel="Geometry")
_of_phase = functools.partial(Option, rich_help_panel="Phase contrast (Paganin's filter)")
_of_method = functools.partial(Option, rich_help_panel=METHOD)


@on_files
def ct(
    slices: Annotated[
        str | None, Option(metavar="A:B", help="Only the slices from A to B - 1, for a preview.")
    ] = None,
    every: Annotated[int, Option(metavar="N", help="Use every N-th projection.")] = 1,
    size: Annotated[
        int | None, Option(help="The slices' side in pixels. [default: the field of view]")
    ] = None,
    binning: Annotated[
        int,
        Option(
            "--bin",
            metavar="N",
            help="Average N cells by N rows, for less time and noise. --slices and --size then "
            "count binned pixels, and other options the file's.",
        ),
    ] = 1,
    units: Annotated[
        Units, Option(help="The values are attenuation per pixel, or per millimetre.")
    ] = Units.pixel,
    flats: Annotated[
        list[Path] | None,
        _of_data(
            metavar="F",
            help="Open-beam pictures: a file, a folder, or another scan's. May be repeated.",
        ),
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
            help="Degrees: a list in any order in a text or .npy file, or even steps that leave "
            "out STOP, so that 0:181:181 is 0, 1, … 180. "
            "[default: the file's own; else half a turn or a full one, as recognised]",
        ),
    ] = None,
    center: Annotated[
        float | None,
        _of_geometry(
            help="The rotation axis, in the middle row's cells from 0. It is doubted if half a "
            "turn or more contradicts it. [default: found]"
        ),
    ] = None,
    tilt: Annotated[
        float | None,
        _of_geometry(
            "--tilt",
            "--roll",
            metavar="DEGREES",
            help="Of the axis on the detector, towards higher cells in later rows; for a cone, "
            "the detector's roll. [default: found]",
        ),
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
    orbit_row: Annotated[
        float | None,
        _of_geometry(
            help="A cone's vertical offset: the row in the orbit's plane. [default: found]"
        ),
    ] = None,
    beam_hardening: Annotated[
        str | None,
        _of_data(
            metavar="auto|COEFFICIENTS",
            help="Correct the line integrals p by a fitted polynomial, or by these coefficients "
            "of p, p², …, such as 1,0.25,0.01.",
        ),
    ] = None,
    delta_beta: Annotated[
        float | None,
        _of_phase(help="The sample's δ/β. It switches the filter on. Give --cell-size in mm."),
    ] = None,
    energy: Annotated[
        float | None, _of_phase(metavar="KEV", help="[default: the file's own]")
    ] = None,
    propagation_distance: Annotated[
        float | None,
        _of_phase(metavar="MM", help="From the sample to the detector. [default: the file's own]"),
    ] = None,
    squared: Annotated[
        bool,
        _of_data(
            "--squared",
            help="The data are squared line integrals, the paper's own model; not phase contrast.",
        ),
    ] = False,
    noise_std: Annotated[
        float | None,
        _of_data(
            help="The noise's standard deviation in the sinogram's own values; for a raw scan, "
            "after the logarithm. It turns off the weighting by photons. "
            "[default: estimated for each slice]"
        ),
    ] = None,
    method: Annotated[
        Method, _of_method(help="ddir is the published algorithm; fbp is filtered back-projection.")
    ] = Method.preconditioned,
    window: Annotated[
        str | None,
        _of_method(
            "--filter",
            metavar="NAME",
            help="For fbp, from sharp to smooth: ramp, shepp-logan, cosine, hamming or hann. "
            "[default: ramp]",
        ),
    ] = None,
) -> dict[str, Any]:
    """Reconstruct CT scans from a parallel, fan or cone beam.

    An input is an NXtomo or Data Exchange scan, a Nikon or Bruker scanner's folder, a folder or
    stack of projections with --flats, or sinograms in a TIFF, .npy or .mat file, shaped (slices,
    angles, cells) or (angles, cells). The slices are written as float32 to a .tif, .h5, .ome.zarr
    or .npy. Run the same command again to resume.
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
        tilt=tilt,
        orbit_row=orbit_row,
        beam_hardening=beam_hardening,
        delta_beta=delta_beta,
        energy=energy,
        propagation_distance=propagation_distance,
        filter=window,
        bin=binning,
        units=units.value,
    )
    return {"task": task, "method": method, "noise_std": noise_std}
