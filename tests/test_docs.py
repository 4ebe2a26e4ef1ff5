"""The manual's examples run, and its links lead somewhere."""

import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest
import typer

from ddir_torch.cli import app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "weights/README.md", *sorted(ROOT.glob("docs/*.md"))]
COMMANDS = typer.main.get_command(app).commands
EXAMPLES = {
    str(page.relative_to(ROOT)): blocks
    for page in PAGES
    if (blocks := re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))
}


@pytest.mark.parametrize("page", EXAMPLES)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for block in EXAMPLES[page]:  # a page's later examples build on its earlier ones
        exec(compile(block, page, "exec"), names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_the_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def flags_of(command):
    parameters = COMMANDS[command].params
    return {flag for p in parameters for flag in (*p.opts, *p.secondary_opts) if flag[:2] == "--"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_the_commands_have_the_flags_that_a_page_gives_them(page):
    text = page.read_text("utf-8").replace("\\\n", " ")
    for command, rest in re.findall(r"(?:^|`|&& )ddir ([a-z]+)([^`#&\n]*)", text, re.MULTILINE):
        assert set(re.findall(r"--[\w-]+", rest)) <= flags_of(command) | {"--help"}


def as_on_the_site(path):
    hook = runpy.run_path(str(ROOT / "docs/hooks.py"))["on_page_markdown"]
    return hook(path.read_text("utf-8"), SimpleNamespace(file=SimpleNamespace(abs_src_path=path)))


@pytest.mark.parametrize("command", COMMANDS)
def test_every_flag_is_in_the_manual(command):
    page = as_on_the_site(ROOT / "docs/commands.md")
    [section] = re.findall(rf"^\$ ddir {command} --help\n(.*?)^(?:\$|```)", page, re.S | re.M)
    entries = " ".join(re.findall(r"^  (-.*?)(?:  |$)", section, re.MULTILINE))
    assert set(re.findall(r"--[\w-]+", entries)) == flags_of(command) | {"--help"}
    assert [p.name for p in COMMANDS[command].params if not p.help] == []


def test_the_menu_has_every_page():
    menu = (ROOT / "README.md").read_text("utf-8").split("\n## Manual\n")[1]
    assert [page.name for page in ROOT.glob("docs/*.md") if f"(docs/{page.name})" not in menu] == []


def test_the_gallery_leads_to_examples_that_run():
    gallery = (ROOT / "docs/gallery.md").read_text("utf-8")
    links = re.findall(r"\]\(([\w-]+\.md)#?([^)]*)\)", gallery)
    assert links
    for page, anchor in links:
        opening, *sections = (ROOT / "docs" / page).read_text("utf-8").split("\n## ")
        by_anchor = {text.split("\n")[0].lower().replace(" ", "-"): text for text in sections}
        assert "```python" in (by_anchor[anchor] if anchor else opening), (page, anchor)
