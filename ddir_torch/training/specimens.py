"""Random specimens and PSFs, in two or three dimensions, to train the specimen prior on."""

import math

import numpy as np
from numpy.random import Generator
from scipy import fft, ndimage

Shape = tuple[int, ...]

_SMEARED, _HAZY = 0.25, {2: 0.22, 3: 0.1}  # shares of the specimens


def log_uniform(random: Generator, low: float, high: float) -> float:
    return math.exp(random.uniform(math.log(low), math.log(high)))


def draw_specimen(shape: Shape, aspect: float, random: Generator) -> np.ndarray:
    """A voxel is `aspect` times as deep as it is wide."""
    spacing = np.array([aspect, 1, 1][-len(shape) :])
    shares = {
        (_filaments, _spots): 0.27,
        (_filaments,): 0.17,
        (_spots,): 0.12,
        (_crowd,): 0.12,
        (_bodies,): 0.11,
        (_bodies, _spots): 0.09,
        (_bodies, _filaments): 0.04,
        (_texture, _spots): 0.03,
        (_texture, _filaments): 0.02,
        (_texture,): 0.03,
    }
    shared_softness = _softness(random) if random.random() < 0.7 else None
    # An aberration draws every object out along the optical axis, further than the PSF says.
    smear = np.zeros(len(shape))
    smear[0] = log_uniform(random, 1, 4.5) * (random.random() < _SMEARED)
    specimen = np.zeros(shape)
    for kind in list(shares)[random.choice(len(shares), p=list(shares.values()))]:
        softness = _softness(random) if shared_softness is None else shared_softness
        layer = kind(shape, spacing, random)
        layer = ndimage.gaussian_filter(layer, np.hypot(softness / spacing, smear))
        specimen += log_uniform(random, 0.35, 1) * layer / max(layer.max(), 1e-9)
    if random.random() < (0.7 if smear.any() else _HAZY[len(shape)]):
        seen = ndimage.gaussian_filter(specimen, 1.5 / spacing).max()
        specimen += log_uniform(random, 0.04, 0.5) * seen * _haze(shape, spacing, random)
    return specimen.astype(np.float32)


def draw_psf(grid: Shape, aspect: float, random: Generator) -> np.ndarray:
    """With sum 1, centred on the first sample and wrapped around `grid`."""
    wide = (round(random.uniform(0.6, 2.5) * grid[0]),) * (len(grid) - 2) + (2 * grid[-1],) * 2
    offsets = np.meshgrid(*(fft.fftfreq(n, 1 / n) for n in wide), indexing="ij", sparse=True)
    *_, y, x = offsets
    z = offsets[0] * aspect if len(grid) == 3 else 0
    width = log_uniform(random, *((0.85, 3.5) if len(grid) == 2 else (0.6, 2.2)))
    if random.random() < (0.65 if len(grid) == 2 else 0.2):
        stretch = np.exp(random.normal(0, random.choice([0.1, 0.1, 0.35])))
        shear = random.normal(0, 0.1)
        squared = (x * stretch + shear * y) ** 2 + (y / stretch) ** 2
        squared = (squared + (z / random.uniform(1.5, 4)) ** 2) / (2 * width**2)
        tail = random.choice([2.5, 4, 1000, 1000, 1000])  # Moffat's; the largest is a Gaussian
        psf = (1 + squared / tail) ** -tail
    else:
        sine = random.uniform(0.5, 0.95)  # of the aperture's half-angle
        wavelength = width * sine / 0.21
        pupil = ((y / wide[-2]) ** 2 + (x / wide[-1]) ** 2) * (wavelength / sine) ** 2
        phase = z / wavelength * np.sqrt(1 - sine**2 * pupil.clip(max=1))
        phase = phase + random.normal(0, 0.12) * pupil**2  # spherical aberration
        psf = np.abs(fft.ifft2((pupil <= 1) * np.exp(2j * np.pi * phase))) ** 2
        psf = psf ** (1 if random.random() < 0.8 else random.uniform(1.2, 2))  # or confocal
    wrapped = np.zeros(grid)
    np.add.at(
        wrapped, tuple(o.round().astype(int) % n for o, n in zip(offsets, grid, strict=True)), psf
    )
    return (wrapped / wrapped.sum()).astype(np.float32)


def _softness(random: Generator) -> float:
    return 0 if random.random() < 0.35 else log_uniform(random, 0.5, 2)


def _haze(shape: Shape, spacing: np.ndarray, random: Generator) -> np.ndarray:
    """Light from out of focus. A prior that never met it draws threads through its noise."""
    haze = np.zeros(shape)
    for _ in range(3):
        width = log_uniform(random, 2, 12)
        layer = ndimage.gaussian_filter(_spots(shape, spacing, random), width / spacing)
        haze += random.uniform(0.3, 1) * layer / max(layer.max(), 1e-9)
    return haze / max(haze.max(), 1e-9)


def _filaments(shape: Shape, spacing: np.ndarray, random: Generator) -> np.ndarray:
    size, paths, values = np.array(shape) * spacing, [], []
    bend, dimmest = log_uniform(random, 0.005, 0.12), random.uniform(0.2, 1)
    flatness = np.array([random.uniform(0.1, 1), 1, 1][-len(shape) :])
    for _ in range(round(log_uniform(random, 2, 16))):
        count = round(random.uniform(0.6, 3) * shape[-1])
        turns = random.normal(0, bend, (count, len(shape))).cumsum(0)
        heading = random.normal(size=len(shape))
        heading = (heading / np.linalg.norm(heading) + turns) * flatness
        path = (0.5 * heading / np.linalg.norm(heading, axis=1, keepdims=True)).cumsum(0)
        paths.append((path - path[count // 2] + random.uniform(0, size)) / spacing)
        values.append(np.full(count, random.uniform(dimmest, 1)))
    lines = _rasterise(shape, np.concatenate(paths), np.concatenate(values), random)
    return lines * _texture(shape, spacing, random) ** 0.7 if random.random() < 0.25 else lines


def _spots(shape: Shape, spacing: np.ndarray, random: Generator) -> np.ndarray:
    count = round(log_uniform(random, 6, 80))
    brightness = np.exp(random.normal(0, random.uniform(0.1, 1), count))
    return _rasterise(shape, random.uniform(0, shape, (count, len(shape))), brightness, random)


def _crowd(shape: Shape, spacing: np.ndarray, random: Generator) -> np.ndarray:
    """Spots so many that some line up by chance, over the glow of fainter ones."""
    spots = sum(_spots(shape, spacing, random) * 0.6**layer for layer in range(6))
    glow = ndimage.gaussian_filter(_spots(shape, spacing, random), 3 / spacing)
    return spots + random.uniform(0, 3) * glow


def _bodies(shape: Shape, spacing: np.ndarray, random: Generator) -> np.ndarray:
    """Ellipsoids: solid or hollow, plain or mottled."""
    places = np.moveaxis(np.indices(shape, np.float32), 0, -1) * spacing.astype(np.float32)
    typical, out = log_uniform(random, 2, 20), np.zeros(shape)
    for _ in range(round(log_uniform(random, 20, 70) / typical)):
        radius = typical * log_uniform(random, 0.6, 1.5)
        skew = np.eye(len(shape)) + random.normal(0, 0.2, (len(shape),) * 2)
        moved = (places - random.uniform(0, np.array(shape) * spacing)) @ skew
        depth = radius - np.sqrt(np.einsum("...i,...i", moved, moved))
        body = (depth * random.choice([1, 100]) + 0.5).clip(0, 1)
        if random.random() < 0.35:
            body *= (log_uniform(random, 1, 3) + 0.5 - depth).clip(random.choice([0, 0, 0.3]), 1)
        out = np.maximum(out, random.uniform(0.3, 1) * body)
    return out * _texture(shape, spacing, random) ** random.choice([0, 0.3, 0.6])


def _texture(shape: Shape, spacing: np.ndarray, random: Generator) -> np.ndarray:
    field = np.zeros(shape)
    for _ in range(2):
        grain = ndimage.gaussian_filter(
            random.normal(size=shape), log_uniform(random, 0.8, 8) / spacing, mode="wrap"
        )
        field += random.uniform(0.1, 0.7) * (grain - grain.mean()) / grain.std()
    return np.exp(field)


def _rasterise(
    shape: Shape, points: np.ndarray, values: np.ndarray, random: Generator
) -> np.ndarray:
    """Each point shared among its neighbours, added to the nearest, or replacing the nearest."""
    style, out = random.choice(["shared", "shared", "added", "set"]), np.zeros(shape)
    points = points if style == "shared" else points.round()
    for corner in np.ndindex(*[2 if style == "shared" else 1] * len(shape)):
        nodes = np.floor(points).astype(int) + corner
        shares = values * (1 - np.abs(points - nodes)).prod(1)
        inside = ((nodes >= 0) & (nodes < shape)).all(1)
        (np.maximum if style == "set" else np.add).at(out, tuple(nodes[inside].T), shares[inside])
    return out
