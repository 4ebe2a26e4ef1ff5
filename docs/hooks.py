"""Brings into the site the commands' help and the pages outside docs/, with working links."""

from __future__ import annotations

import io
import posixpath
import re
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING

import ddir_torch
from ddir_torch.cli import main

if TYPE_CHECKING:  # the tests read the pages without mkdocs
    from mkdocs.config.defaults import MkDocsConfig
    from mkdocs.structure.files import Files
    from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[1]
# From the path in the repository to the path in the site.
OUTSIDE = {
    "README.md": "index.md",
    "CONTRIBUTING.md": "contributing.md",
    "weights/README.md": "model-card.md",
    "CITATION.cff": "CITATION.cff",
    "LICENSE": "LICENSE.txt",
}


def on_config(config: MkDocsConfig) -> None:
    manual = (ROOT / "README.md").read_text("utf-8").split("\n## Manual\n")[1].split("\n## ")[0]
    pages = re.findall(r"\[([^]]+)\]\(([^)#]+\.md)\)", manual)
    config.nav = [{"Home": "index.md"}, *({title: _in_site(path)} for title, path in pages)]


def on_files(files: Files, config: MkDocsConfig) -> None:
    from mkdocs.structure.files import File

    for source, name in OUTSIDE.items():
        files.append(File.generated(config, name, abs_src_path=str(ROOT / source)))


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    folder = Path(page.file.abs_src_path or "").parent.relative_to(ROOT).as_posix()

    # The lazy exports are in no `__all__` that can be read without running the package.
    members = f"    options:\n      members: {ddir_torch.__all__}\n"
    markdown = markdown.replace("::: ddir_torch\n", f"::: ddir_torch\n{members}")
    markdown = re.sub(r"^\$ ddir (\w+) --help$", _with_help, markdown, flags=re.MULTILINE)

    def moved(link: re.Match[str]) -> str:
        return _in_site(posixpath.normpath(posixpath.join(folder, link[0])))

    return re.sub(r"(?<=\]\()(?!https?:)[\w./-]+(?=[#)])", moved, markdown)


def _with_help(line: re.Match[str]) -> str:
    with redirect_stdout(io.StringIO()) as printed:
        if main([line[1], "--help"]):
            raise ValueError(f"there is no command {line[1]!r}")
    return f"{line[0]}\n{printed.getvalue()}"


def _in_site(path: str) -> str:
    return OUTSIDE.get(path, path.removeprefix("docs/"))
