"""What the command says of itself, and what the manual says of the command."""

import re
import sys

import numpy as np
import pytest
import typer

from ddir_torch.cli import app, main

COMMANDS = typer.main.get_command(app).commands


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_help_is_whole_and_free_of_python(command, capsys):
    assert main([*command.split(), "--help"]) == 0
    _, text = capsys.readouterr().out.split("\n", 1)
    assert not re.search(r"<\w|\w\.\.\.$", text, re.MULTILINE)


@pytest.mark.parametrize("files", ["a.fits -o b.tif", "a.npy -o b.fits"])
def test_a_missing_extra_is_named_with_its_install_line(files, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "astropy.io.fits", None)
    monkeypatch.delitem(sys.modules, "ddir_torch.io.fits", raising=False)
    np.save("a.npy", np.ones((9, 9)))
    (tmp_path / "a.fits").write_text("SIMPLE  = T")
    assert main(["deblur", *files.split(), "--sigma", "1"]) == 1
    assert 'pip install "ddir-torch[fits]"' in capsys.readouterr().err
