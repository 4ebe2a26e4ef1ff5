"""Leica's LIF."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from ddir_torch.extras import import_extra
from ddir_torch.io.header import VoxelSize
from ddir_torch.io.instruments.acquisition import EMISSION, Acquisition, Place, Scenes
from ddir_torch.io.optics import (
    CONFOCAL,
    TRANSMITTED,
    WIDEFIELD,
    Channel,
    Optics,
    index_of,
    mode_named,
    positive,
)

liffile = import_extra("liffile", extra="microscopy", purpose="a Leica LIF file")

_CONFOCAL, _CAMERA = "ATLConfocalSettingDefinition", "ATLCameraSettingDefinition"


@contextmanager
def opened(path: Path) -> Iterator[Scenes]:
    with liffile.LifFile(path) as file:
        images = [image for image in file.images if not image.is_flim]
        yield [scene for image in images for scene in _acquisition(image).scenes(image.path)]


def _acquisition(image: Any) -> Acquisition:
    mapped = functools.cache(lambda: image.asarray(out="memmap"))

    def read(place: Place) -> np.ndarray:
        return mapped()[tuple(place.get(axis, slice(None)) for axis in image.dims)]

    steps = {
        axis: abs(at[1] - at[0])
        for axis, at in image.coords.items()
        if axis in "TZYX" and len(at) > 1
    }
    optics = _optics(image.xml_element.find("Data/Image/Attachment[@Name='HardwareSetting']"))
    if EMISSION in image.coords:
        nanometres = [positive(metres, 1e9) for metres in image.coords[EMISSION]]
        spectra = (c._replace(wavelength_nm=nm) for c in optics.channels for nm in nanometres)
        optics = optics._replace(channels=tuple(spectra))
    voxel_size = VoxelSize(*(positive(steps.get(axis), 1e6) for axis in "ZYX"))
    return Acquisition(image.sizes, image.dtype, read, voxel_size, optics, positive(steps.get("T")))


def _optics(hardware: Element | None) -> Optics:
    """A sequential scan has settings for each of its sequences, and its channels in their order."""
    main = (
        None
        if hardware is None
        else next((e for e in hardware if e.tag in (_CONFOCAL, _CAMERA)), None)
    )
    if hardware is None or main is None:
        return Optics()
    sequences = hardware.findall(f".//LDM_Block_Sequential_List/{main.tag}") or [main]
    channels_of = _detectors if main.tag == _CONFOCAL else _filter_cubes
    return Optics(
        positive(main.get("NumericalAperture")),
        positive(main.get("RefractionIndex")) or index_of(main.get("Immersion")),
        tuple(channel for sequence in sequences for channel in channels_of(sequence, main)),
    )


def _detectors(sequence: Element, main: Element) -> Iterator[Channel]:
    """The middle of each one's band stands for its light."""
    bands = {
        band.get("Channel"): band for part in (main, sequence) for band in part.iter("MultiBand")
    }
    pinhole = positive(sequence.get("PinholeAiry") or main.get("PinholeAiry"))
    stated_at = positive(main.get("EmissionWavelengthForPinholeAiryCalculation"))
    for detector in sequence.iterfind(".//Detector[@IsActive='1']"):
        if (band := bands.get(detector.get("Channel"))) is None:
            is_transmitted = detector.get("ScanType") == "TLD" or "Trans" in detector.get(
                "Name", ""
            )
            yield Channel(detector.get("Name"), mode=TRANSMITTED if is_transmitted else None)
            continue
        nm = positive(sum(positive(band.get(end)) or 0 for end in ("LeftWorld", "RightWorld")) / 2)
        its_pinhole = pinhole * stated_at / nm if pinhole and stated_at and nm else pinhole
        name = band.get("DyeName", "").removeprefix("Leica/") or detector.get("Name")
        yield Channel(name, nm, CONFOCAL, its_pinhole)


def _filter_cubes(sequence: Element, main: Element) -> Iterator[Channel]:
    for cubes in sequence.iter("WideFieldChannelConfigurator"):
        if cubes.get("ThisIsHSAutofocusInstance") != "1":
            for cube in cubes.iter("WideFieldChannelInfo"):
                yield Channel(
                    cube.get("UserDefName") or cube.get("FluoCubeName"),
                    positive(cube.get("EmissionWavelength")),
                    mode_named(cube.get("ContrastingMethodName")) or WIDEFIELD,
                )
