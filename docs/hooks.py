"""Brings into the site the pages that live outside docs/, and keeps their links working."""

import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

import ddir_torch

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
    for source, name in OUTSIDE.items():
        files.append(File.generated(config, name, abs_src_path=str(ROOT / source)))


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    folder = Path(page.file.abs_src_path or "").parent.relative_to(ROOT).as_posix()

    # The lazy exports are in no `__all__` that can be read without running the package.
    members = f"    options:\n      members: {ddir_torch.__all__}\n"
    markdown = markdown.replace("::: ddir_torch\n", f"::: ddir_torch\n{members}")

    def moved(link: re.Match[str]) -> str:
        return _in_site(posixpath.normpath(posixpath.join(folder, link[0])))

    return re.sub(r"(?<=\]\()(?!https?:)[\w./-]+(?=[#)])", moved, markdown)


def _in_site(path: str) -> str:
    return OUTSIDE.get(path, path.removeprefix("docs/"))
