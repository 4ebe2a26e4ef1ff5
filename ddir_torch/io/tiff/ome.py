"""OME-XML: the axes, voxel size and optics that it states, and the identity of its file."""

import itertools
import math
import uuid
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from ddir_torch.io import plain
from ddir_torch.io.header import Header, VoxelSize
from ddir_torch.io.optics import Channel, Optics, index_of, mode_named, positive
from ddir_torch.io.units import SECONDS, micrometres

_PIXELS = "{*}Image/{*}Pixels"
_OTHER_FILES = "its links to the other files of its OME set"


def own_part(description: str, name: str, page_count: int) -> tuple[Element | None, list[str]]:
    """The document without the planes that other files hold, and in words what was left out."""
    if not _is_ome(description):
        return None, []
    try:
        return _own_part(ElementTree.fromstring(description), name, page_count)
    except (ElementTree.ParseError, ValueError, KeyError):
        return None, ["its OME-XML, which is faulty"]


def _own_part(root: Element, name: str, page_count: int) -> tuple[Element | None, list[str]]:
    if root.find(_PIXELS) is None:  # they are described in another file
        return None, [_OTHER_FILES]
    links = root.findall(f"{_PIXELS}/{{*}}TiffData/{{*}}UUID")
    own = {link.text for link in links if link.text == root.get("UUID")}
    own = own or {link.text for link in links if link.get("FileName") == name}
    every = {link.text for link in links}
    if (len(every) == 1 and not own) or every == own:  # a lone file may have been renamed
        return root, []
    for image in root.findall("{*}Image"):
        for pixels in image.findall("{*}Pixels"):
            parts = pixels.findall("{*}TiffData")
            here = [part for part in parts if part.findtext("{*}UUID") in {None, *own}]
            if not here:
                root.remove(image)
                for parent in root.findall(".//{*}ImageRef/.."):
                    for reference in parent.findall(f"{{*}}ImageRef[@ID='{image.get('ID')}']"):
                        parent.remove(reference)
            elif len(here) < len(parts):
                _keep_only(pixels, here, page_count)
    return (None if root.find(_PIXELS) is None else root), [_OTHER_FILES]


def serialised(root: Element) -> bytes:
    """With OME as the default namespace: readers know the format by its closing tag."""
    namespace = root.tag.removesuffix("OME")
    bare = ElementTree.fromstring(ElementTree.tostring(root))
    for element in bare.iter():
        if element.tag.startswith(namespace):
            element.tag = element.tag.removeprefix(namespace)
        elif not element.tag.startswith("{"):
            element.set("xmlns", "")
    if namespace:
        bare.set("xmlns", namespace.strip("{}"))
    text = ElementTree.tostring(bare, encoding="unicode")
    return f'<?xml version="1.0" encoding="UTF-8"?>{text}'.encode()


def for_output(description: bytes, name: str, header: Header) -> bytes:
    """The description for a new file. Any other than OME-XML stays as it is."""
    if (root := _parsed(description.rstrip(b"\0").decode(errors="replace"))) is None:
        return description
    root.set("UUID", identity := uuid.uuid4().urn)
    for link in root.findall(f"{_PIXELS}/{{*}}TiffData/{{*}}UUID"):
        link.text = identity
        link.attrib = {"FileName": name} if name.isprintable() else {}
    if header.dtype == np.float32:  # its input may have held integers
        for pixels in root.findall(_PIXELS):
            pixels.set("Type", "float")
            pixels.attrib.pop("SignificantBits", None)
    annotate(root, header.processing)
    return serialised(root)


def annotate(root: Element, pairs: dict[str, str]) -> None:
    """Link key-value pairs to every image, in the places that the schema gives them."""
    if not pairs:
        return
    ome = root.tag.removesuffix("OME")
    if (annotations := root.find("{*}StructuredAnnotations")) is None:
        annotations = Element(f"{ome}StructuredAnnotations")
        last = root.findall("{*}Image")[-1]
        root.insert(list(root).index(last) + 1, annotations)
    identity = f"Annotation:ddir-torch:{len(annotations)}"
    added = SubElement(annotations, f"{ome}MapAnnotation", ID=identity, Namespace="ddir-torch")
    values = SubElement(added, f"{ome}Value")
    for key, text in pairs.items():
        SubElement(values, f"{ome}M", K=key).text = plain(text)
    for image in root.findall("{*}Image"):
        SubElement(image, f"{ome}AnnotationRef", ID=identity)


def voxel_size(root: Element | None) -> VoxelSize:
    if root is None or (pixels := root.find(_PIXELS)) is None:
        return VoxelSize()
    sizes = (f"PhysicalSize{axis}" for axis in "ZYX")
    return VoxelSize(*(micrometres(pixels.get(s), pixels.get(f"{s}Unit", "µm")) for s in sizes))


def seconds_apart(root: Element | None) -> float | None:
    if root is None or (pixels := root.find(_PIXELS)) is None:
        return None
    return positive(
        pixels.get("TimeIncrement"), SECONDS.get(pixels.get("TimeIncrementUnit", "s"), 0)
    )


def optics(root: Element | None, number: int = 0) -> Optics:
    """Those of one image. A pinhole's size in micrometres does not give its Airy units."""
    if root is None or (image := next(iter(root.findall("{*}Image")[number:]), None)) is None:
        return Optics()
    settings = next((s.attrib for s in image.iterfind("{*}ObjectiveSettings")), {})
    lenses = root.findall("{*}Instrument/{*}Objective")
    used = [lens for lens in lenses if lens.get("ID") == settings.get("ID")] or lenses
    lens = used[0].attrib if len(used) == 1 else {}
    channels = []
    for one in image.iterfind("{*}Pixels/{*}Channel"):
        length = micrometres(one.get("EmissionWavelength"), one.get("EmissionWavelengthUnit", "nm"))
        mode = mode_named(one.get("IlluminationType"), one.get("AcquisitionMode"))
        channels.append(Channel(one.get("Name"), positive(length, 1000), mode))
    return Optics(
        positive(lens.get("LensNA")),
        positive(settings.get("RefractiveIndex"))
        or index_of(settings.get("Medium"), lens.get("Immersion")),
        tuple(channels),
    )


def stack(root: Element | None, page_count: int, samples: int) -> dict[str, int] | None:
    """The size of each axis, slowest first, if the document accounts for just these pages."""
    layouts = [] if root is None else [_layout(p, samples) for p in root.findall(_PIXELS)]
    if any(layout != layouts[0] for layout in layouts):
        return {"P": page_count}  # as separate pictures, which are neither a volume nor a series
    if not layouts or not layouts[0]:
        return None
    sizes = {"Q": len(layouts), **dict(layouts[0])}
    if math.prod(sizes.values()) != page_count:
        return None
    return {axis: size for axis, size in sizes.items() if size > 1}


def _is_ome(description: str) -> bool:
    return description.rstrip().endswith("OME>")


def _parsed(description: str) -> Element | None:
    try:
        return ElementTree.fromstring(description) if _is_ome(description) else None
    except ElementTree.ParseError:
        return None


def _declared_sizes(pixels: Element, samples: int) -> dict[str, int]:
    """In pages, slowest first."""
    order = [axis for axis in pixels.get("DimensionOrder", "XYCZT")[::-1] if axis in "TZC"]
    sizes = {axis: int(pixels.get(f"Size{axis}", 1)) for axis in order}
    return sizes | {"C": max(1, sizes["C"] // samples)}


def _layout(pixels: Element, samples: int) -> list[tuple[str, int]] | None:
    sizes = _declared_sizes(pixels, samples)
    planes = pixels.findall("{*}TiffData")
    first_page = min((int(plane.get("IFD", 0)) for plane in planes), default=0)

    def is_in_place(plane: Element, order: tuple[str, ...]) -> bool:
        page = 0
        for axis in order:
            page = page * sizes[axis] + int(plane.get(f"First{axis}", 0))
        return page == int(plane.get("IFD", 0)) - first_page

    # Where each plane names its page, that overrules the declared order.
    for order in itertools.permutations(sizes):
        if all(is_in_place(plane, order) for plane in planes):
            return [(axis, sizes[axis]) for axis in order]
    return None


def _keep_only(pixels: Element, parts: list[Element], page_count: int) -> None:
    """Cut an image down to the times, depths and channels that these `TiffData` hold."""
    channels = pixels.findall("{*}Channel")
    samples = int(channels[0].get("SamplesPerPixel", 1)) if channels else 1
    sizes = _declared_sizes(pixels, samples)
    shape, places = tuple(sizes.values()), {}
    for part in parts:
        start = np.ravel_multi_index([int(part.get(f"First{axis}", 0)) for axis in sizes], shape)
        for step in range(int(part.get("PlaneCount", 1 if "IFD" in part.attrib else page_count))):
            places[int(part.get("IFD", 0)) + step] = np.unravel_index(start + step, shape)
    kept = {axis: sorted({int(p[n]) for p in places.values()}) for n, axis in enumerate(sizes)}

    blocks = []
    for page, place in places.items():
        first = {f"First{a}": str(kept[a].index(int(i))) for a, i in zip(sizes, place, strict=True)}
        blocks.append(Element(parts[0].tag, first, IFD=str(page), PlaneCount="1"))
    planes = pixels.findall("{*}Plane")
    planes = [p for p in planes if all(int(p.get(f"The{a}", 0)) in kept[a] for a in sizes)]
    for axis, indices in kept.items():
        pixels.set(f"Size{axis}", str(len(indices) * (samples if axis == "C" else 1)))
        for plane in planes:
            plane.set(f"The{axis}", str(indices.index(int(plane.get(f"The{axis}", 0)))))
    pixels[:] = [c for index, c in enumerate(channels) if index in kept["C"]] + blocks + planes
