"""What EXIF says of orientation and tone. Pictures are read upright, as a viewer shows them."""

from dataclasses import replace

import numpy as np
from PIL import Image
from PIL.ExifTags import IFD, Base

from ddir_torch.io import tone
from ddir_torch.io.header import Header, Quantisation

ORIENTATION = 274
_SRGB_COLOUR_SPACE = 1
_INTEROPERABILITY_INDEX, _ADOBE_RGB_INDEX, _ADOBE_RGB_GAMMA = 1, "R03", 563 / 256


def orientation(exif: bytes | None) -> int:
    return _parsed(exif).get(ORIENTATION, 1)


def with_orientation(exif: bytes | None, value: int) -> bytes:
    tags = _parsed(exif)
    tags[ORIENTATION] = value
    return tags.tobytes()


def upright_header(header: Header) -> Header:
    turn = orientation(header.exif)
    if turn == 1:
        return header
    header = replace(header, exif=with_orientation(header.exif, 1))
    if turn not in (5, 6, 7, 8):
        return header
    dpi = (header.dpi[1], header.dpi[0]) if header.dpi else None
    voxel = header.voxel_size._replace(y=header.voxel_size.x, x=header.voxel_size.y)
    if steps := header.quantisation:
        steps = Quantisation(steps.tables.mT, tuple((x, y) for y, x in steps.subsampling))
    return replace(
        header,
        height=header.width,
        width=header.height,
        dpi=dpi,
        voxel_size=voxel,
        quantisation=steps,
    )


def upright_pixels(pixels: np.ndarray, exif: bytes | None) -> np.ndarray:
    turn = orientation(exif)
    if turn in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    if turn in (2, 3, 6, 7):
        pixels = pixels[:, ::-1]
    return pixels[::-1] if turn in (3, 4, 7, 8) else pixels


def tone_curve(header: Header, *, is_photograph: bool) -> tone.ToneCurve | None:
    """The curve that the ICC profile states or, without one, the EXIF.

    Scientific cameras name their maker too, so that counts only where `is_photograph`.
    """
    if header.model not in ("grey", "rgb"):
        return None
    if header.icc_profile:
        return tone.from_icc_profile(header.icc_profile)
    tags = _parsed(header.exif)
    details, evidence = tags.get_ifd(IFD.Exif), "its camera EXIF"
    if details.get(Base.ColorSpace) == _SRGB_COLOUR_SPACE:
        return tone.srgb(evidence)
    if Base.Gamma in details:
        return tone.power_law(float(details[Base.Gamma]), evidence)
    interoperability = tags.get_ifd(IFD.Interop) if IFD.Interop in details else {}
    if interoperability.get(_INTEROPERABILITY_INDEX) == _ADOBE_RGB_INDEX:
        return tone.power_law(_ADOBE_RGB_GAMMA, evidence)
    from_a_camera = Base.Make in tags or Base.Model in tags or Base.ExposureTime in details
    return tone.srgb(evidence) if from_a_camera and is_photograph else None


def _parsed(exif: bytes | None) -> Image.Exif:
    tags = Image.Exif()
    if exif:
        tags.load(exif)
    return tags
