"""Helpers for the tests of image files."""

import numpy as np

from ddir_torch.atomic import atomic_write
from ddir_torch.io import images


def random_pixels(shape, dtype=np.uint8):
    values = np.random.default_rng(0).random(shape)
    if np.dtype(dtype).kind == "f":
        return (values * 2000 - 1000).astype(dtype)
    limits = np.iinfo(dtype)
    return (limits.min + values * (limits.max - limits.min)).astype(dtype)


def read(path):
    header = images.read_header(path)
    return header, np.stack(list(images.read_pages(path, header, range(header.page_count))))


def copy(path, suffix=None):
    header, pages = read(path)
    target = path.with_name("copy" + (suffix or path.suffix))
    images.check_writable(target, header)
    with atomic_write(target) as file:
        images.write_pages(file, target, header, iter(pages))
    return target


def lost(path, suffix=None):
    return " ".join(images.not_carried(path.with_suffix(suffix or path.suffix), read(path)[0]))
