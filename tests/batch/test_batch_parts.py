"""Tiles, their sharing among ranks, and rounding."""

import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from ddir_torch.batch.discovery import Job
from ddir_torch.batch.sharing import Sharing
from ddir_torch.io.header import Header
from ddir_torch.io.rounding import to_pixels
from ddir_torch.tiling.tiles import Tiling, window_of


@settings(derandomize=True, max_examples=50, deadline=None)
@given(st.lists(st.integers(1, 70), min_size=2, max_size=3), st.integers(16, 40), st.integers(0, 9))
def test_tiles_fit_blend_to_the_picture_and_count_each_pixel_once(shape, side, margin):
    most = (side + margin) ** len(shape)
    tiling = Tiling.within(most, shape, [4] * len(shape), [margin] * len(shape))
    assert math.prod(length + margin for length in tiling.tile_shape) <= most
    pixels = np.random.default_rng(0).random((*shape, 2), np.float32)
    joined, counted = np.full_like(pixels, np.nan), np.zeros(shape)
    for band, values in tiling.blend(pixels[window_of(tile)] for tile in tiling):
        joined[band] = values
    np.testing.assert_allclose(joined, pixels, atol=1e-6)
    for tile in tiling:
        counted[window_of(tile)][tuple(span.own for span in tile)] += 1
    assert (counted == 1).all()


@pytest.mark.parametrize("ranks", [1, 2, 3, 7])
def test_every_part_has_one_rank_and_the_owner_has_some(tmp_path, ranks):
    jobs = [Job(tmp_path / str(size), Path(), "") for size in (5, 9000, 7)]
    for job in jobs:
        job.input.write_bytes(bytes(int(job.input.name)))
    sharing = Sharing.of(jobs, ranks)
    assert sharing.shared == ({jobs[1]} if ranks > 1 else set())
    for job in jobs:
        workers = [rank for rank in range(ranks) if job in sharing.jobs_of(rank)]
        shares = {rank: sharing.parts_of(rank, job, {0, 3, 4, 9, 11}) for rank in workers}
        assert sorted(part for share in shares.values() for part in share) == [0, 3, 4, 9, 11]
        assert shares[sharing.owner[job]]
        assert max(map(len, shares.values())) == math.ceil(5 / len(workers))


def test_rounding_keeps_faint_light_where_it_is():
    rng, header = np.random.default_rng(0), Header(70, 90, np.dtype(np.uint16))
    values = ndimage.gaussian_filter(40.0 * (rng.random((70, 90, 1)) > 0.997), (3, 3, 0))
    assert np.rint(values).sum() < 0.8 * values.sum()
    pixels = to_pixels(values, header)
    assert pixels.dtype == np.uint16
    assert np.abs(pixels - values).max() < 1
    for part in (np.s_[:], np.s_[:32, :48], np.s_[32:, 48:]):
        assert pixels[part].sum() == pytest.approx(values[part].sum(), abs=3)


def test_ordinary_values_go_to_the_nearest_integer():
    values = np.random.default_rng(0).uniform(-20, 300, (40, 50, 3))
    pixels = to_pixels(values, Header(40, 50, np.dtype(np.uint8), colours=3))
    np.testing.assert_array_equal(pixels, values.round().clip(0, 255))
