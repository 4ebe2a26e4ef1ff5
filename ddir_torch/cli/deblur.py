"""`ddir deblur`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Option

from ddir_torch.cli import options
from ddir_torch.io import MAX_PIXELS

Boundary = StrEnum("Boundary", ["open", "symmetric", "reflect", "circular", "zeros"])
Method = StrEnum("Method", ["preconditioned", "ddir"])


def deblur(
    inputs: options.Inputs,
    output: options.Output,
    sigma: Annotated[
        float | None, Option(help="The standard deviation of a Gaussian blur, in pixels.")
    ] = None,
    psf: Annotated[
        Path | None,
        Option(metavar="FILE", help="The point spread function: an image, .npy, .mat or text."),
    ] = None,
    psf_name: Annotated[
        str | None, Option(metavar="NAME", help="Which array, in a .mat file that has several.")
    ] = None,
    boundary: Annotated[
        Boundary, Option(help="What lies beyond the frame; open: more of the scene.")
    ] = Boundary.open,
    noise_std: Annotated[
        float | None,
        Option(
            help="The noise's standard deviation in the file's own values: 2.55 is 1% in an "
            "8-bit file, 655 in a 16-bit one. [default: estimated for each page]"
        ),
    ] = None,
    method: Annotated[
        Method, Option(help="ddir is the published algorithm, as printed.")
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
    """Remove a known blur from PNG, JPEG, TIFF and .npy files.

    Give the blur with --sigma or --psf. Results keep their depth, channels and pixel size. Run
    the same command again to resume.
    """
    from ddir_torch.batch import Deblurring

    options.run_files(
        inputs,
        output,
        Deblurring(sigma=sigma, psf=psf, psf_name=psf_name, boundary=boundary.value),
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
