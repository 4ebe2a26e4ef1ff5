"""`ddir ct`."""

from enum import StrEnum
from typing import Annotated

from typer import Option

from ddir_torch.cli import options
from ddir_torch.io import MAX_PIXELS

Method = StrEnum("Method", ["preconditioned", "ddir", "fbp"])


def ct(
    inputs: options.Inputs,
    output: options.Output,
    angles: Annotated[
        str | None,
        Option(
            metavar="FILE|START:STOP[:COUNT]",
            help="Degrees: a list in a text or .npy file, or even steps that leave out STOP. "
            "[default: an HDF5 scan's own; else 0:180]",
        ),
    ] = None,
    center: Annotated[
        float | None,
        Option(help="The rotation axis, in detector cells from 0. [default: found in each scan]"),
    ] = None,
    every: Annotated[int, Option(metavar="N", help="Use every N-th projection.")] = 1,
    size: Annotated[
        int | None, Option(help="The slices' side in pixels. [default: the detector's width]")
    ] = None,
    squared: Annotated[
        bool, Option("--squared", help="The data are squared line integrals (phase retrieval).")
    ] = False,
    noise_std: Annotated[
        float | None,
        Option(
            help="The noise's standard deviation in the sinogram's own values; for a raw scan, "
            "after the logarithm. [default: estimated for each slice]"
        ),
    ] = None,
    method: Annotated[
        Method, Option(help="ddir is the published algorithm; fbp is filtered back-projection.")
    ] = Method.preconditioned,
    sharpness: options.Sharpness = None,
    denoiser: options.Denoiser = None,
    minimum: options.Minimum = None,
    maximum: options.Maximum = None,
    max_iterations: options.MaxIterations = None,
    device: options.Device = None,
    memory_gb: options.Memory = None,
    max_pixels: options.MaxPixels = MAX_PIXELS,
    overwrite: options.Overwrite = False,
    plot: options.Plot = False,
) -> None:
    """Reconstruct parallel-beam CT scans.

    An input is a TIFF or .npy file of sinograms, shaped (slices, angles, cells) or (angles, cells),
    or a raw Data Exchange HDF5 scan. The slices are written as float32. Run the same command again
    to resume.
    """
    from ddir_torch.batch import Tomography

    task = Tomography(
        angles=angles, center=center, every=every, size=size, squared=squared, fbp=method == "fbp"
    )
    options.run_files(
        inputs,
        output,
        task,
        minimum,
        maximum,
        method=options.method_named(method, sharpness),
        denoiser=options.denoiser_named(denoiser),
        noise_std=noise_std,
        max_iterations=max_iterations,
        device=device,
        memory_gb=memory_gb,
        max_pixels=max_pixels,
        overwrite=overwrite,
        plot=plot,
    )
