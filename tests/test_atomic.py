import os

import pytest

import ddir_torch as ddir
from ddir_torch.atomic import atomic_write


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    def write_half():
        with atomic_write(tmp_path / "a") as file:
            file.write(b"ne")
            raise OSError("full")

    (tmp_path / "a").write_bytes(b"old")
    with pytest.raises(OSError, match="full"):
        write_half()
    assert [(path.name, path.read_bytes()) for path in tmp_path.iterdir()] == [("a", b"old")]


def test_weights_that_cannot_be_saved_whole_leave_the_old_ones(tmp_path):
    resource = pytest.importorskip("resource")
    model, path = ddir.TNRD.pretrained(), tmp_path / "w.safetensors"
    path.write_bytes(b"old")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        with pytest.raises(OSError, match=r"too large.*w\.safetensors"):
            model.save(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (os.listdir(tmp_path), path.read_bytes()) == ([path.name], b"old")


def test_weights_are_saved_through_a_link(tmp_path):
    (tmp_path / "latest").symlink_to("w.safetensors")
    ddir.TNRD.pretrained().save(tmp_path / "latest")
    assert (tmp_path / "latest").is_symlink()
    assert (tmp_path / "w.safetensors").stat().st_size > 1000
