"""`ddir deblur`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import ddir_torch as ddir
from ddir_torch.cli.options import METHOD, grouped, on_files

Boundary = StrEnum("Boundary", ["open", "symmetric", "reflect", "circular", "zeros"])
Gamma = StrEnum("Gamma", ["auto", "srgb", "none"])
Method = StrEnum("Method", ["preconditioned", "ddir", "richardson-lucy"])
Dtype = StrEnum("Dtype", ["auto", "same", "float32"])

PSF, MICROSCOPE, CAMERA = "More on the blur", "Microscopes", "Camera and noise"


@on_files
def deblur(
    sigma: Annotated[
        str | None,
        Option(
            metavar="S|Y,X|Z,Y,X",
            help="The standard deviation of a Gaussian blur, in pixels. Three numbers make a "
            "stack a volume.",
        ),
    ] = None,
    psf: Annotated[
        list[Path] | None,
        Option(
            metavar="FILE",
            help="The point spread function: an image, a bead's stack, .npy, .mat or text. "
            "Repeat it to give one for each channel.",
        ),
    ] = None,
    blind: Annotated[
        bool, Option("--blind", help="Estimate the blur; with --sigma or --psf, refine that.")
    ] = False,
    psf_size: Annotated[
        int | None,
        grouped(PSF, "The side of the PSF that --blind estimates. [default: found]", "N"),
    ] = None,
    save_psf: Annotated[
        str | None,
        grouped(
            PSF,
            "Write each channel's PSF, that of its middle page or volume, as .tif, .npy, .fits, "
            ".png, .csv or .txt; a folder for several inputs.",
            "FILE",
        ),
    ] = None,
    psf_name: Annotated[
        str | None, grouped(PSF, "Which array, in a .mat file that has several.", "NAME")
    ] = None,
    boundary: Annotated[
        Boundary,
        grouped(
            PSF,
            "What lies beyond the frame; open: more of the scene. The others suit a simulation "
            "that used them, and a wrong one rings at the borders.",
        ),
    ] = Boundary.open,
    na: Annotated[
        float | None, grouped(MICROSCOPE, "Compute the PSF for this numerical aperture.", "X")
    ] = None,
    wavelength: Annotated[
        str | None,
        grouped(MICROSCOPE, "The emission in nanometres, or one for each channel.", "NM,…"),
    ] = None,
    immersion_index: Annotated[
        float | None,
        grouped(MICROSCOPE, "The refractive index. [default: the file's, or by --na]", "N"),
    ] = None,
    sample_index: Annotated[
        float | None, grouped(MICROSCOPE, "The specimen's refractive index; needs --depth.", "N")
    ] = None,
    depth: Annotated[
        float | None, grouped(MICROSCOPE, "Of the stack's middle under the coverslip, in µm.", "UM")
    ] = None,
    spherical: Annotated[
        float | None,
        grouped(
            MICROSCOPE, "Spherical aberration, RMS. [default: fitted, with the aperture]", "WAVES"
        ),
    ] = None,
    pinhole: Annotated[
        float | None,
        grouped(
            MICROSCOPE, "A confocal's pinhole diameter, in Airy units. [default: the file's]", "AU"
        ),
    ] = None,
    voxel_size: Annotated[
        str | None,
        grouped(MICROSCOPE, "Or Y,X; in nanometres. [default: what each input states]", "Z,Y,X"),
    ] = None,
    psf_voxel_size: Annotated[
        str | None, grouped(MICROSCOPE, "The same for --psf, which is resampled to fit.", "Z,Y,X")
    ] = None,
    gamma: Annotated[
        Gamma,
        grouped(
            CAMERA, "The tone curve to undo while deblurring; auto: the one that a file states."
        ),
    ] = Gamma.auto,
    noise_std: Annotated[
        float | None,
        grouped(
            CAMERA,
            "The noise's standard deviation in the file's own values: 2.55 is 1% in an "
            "8-bit file, 655 in a 16-bit one. [default: estimated for each page]",
            "X",
        ),
    ] = None,
    gain: Annotated[
        float | None, grouped(CAMERA, "The file's values for one photon. [default: estimated]", "X")
    ] = None,
    offset: Annotated[
        float | None, grouped(CAMERA, "The file's value for no light. [default: estimated]", "X")
    ] = None,
    read_noise: Annotated[
        float | None, grouped(CAMERA, "The deviation of that value. [default: estimated]", "X")
    ] = None,
    method: Annotated[
        Method,
        grouped(
            METHOD,
            "ddir is the published algorithm, as printed. richardson-lucy is for comparison, "
            "and makes --max-iterations steps, or 50.",
        ),
    ] = Method.preconditioned,
    dtype: Annotated[
        Dtype, Option(help="The output's type; auto: the input's, unless that would lose light.")
    ] = Dtype.auto,
) -> dict[str, Any]:
    """Deblur photographs, and deconvolve microscope stacks.

    It reads PNG, JPEG, TIFF, FITS, .npy, ND2, LIF, CZI, DeltaVision, MRC and OME-Zarr. Give the
    blur with --sigma or --psf, or have it estimated with --blind. Else the PSF is computed from the
    optics that a file states, or from --na and --wavelength. Results keep their depth, channels and
    pixel size. Run the same command again to resume.
    """
    task = ddir.Deblurring(
        sigma=_numbers("--sigma", sigma),
        psf=psf or None,
        psf_name=psf_name,
        boundary=boundary.value,
        blind=blind,
        psf_size=psf_size,
        na=na,
        wavelength=_numbers("--wavelength", wavelength),
        immersion_index=immersion_index,
        sample_index=sample_index,
        depth=depth,
        spherical=spherical,
        pinhole=pinhole,
        voxel_size=_numbers("--voxel-size", voxel_size),
        psf_voxel_size=_numbers("--psf-voxel-size", psf_voxel_size),
        gamma=gamma.value,
        gain=gain,
        offset=offset,
        read_noise=read_noise,
        dtype=dtype.value,
    )
    return {"task": task, "method": method, "noise_std": noise_std, "save_psf": save_psf}


def _numbers(flag: str, text: str | None) -> Any:
    if text is None:
        return None
    try:
        first, *others = map(float, text.split(","))
    except ValueError:
        raise ValueError(f"{flag} takes numbers with commas between, not {text!r}") from None
    return (first, *others) if others else first
