import re
from pathlib import Path

import pytest

import ffgc
from ffgc import limits
from ffgc.cli.compile import compile_command

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL
    )


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / (path or page.name)
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), anchor


def test_the_models_in_the_docs_run(models, monkeypatch):
    monkeypatch.chdir(models)
    texts = [text for page in PAGES for text in blocks(page, "ffg")]
    assert texts and all(len(ffgc.compile(ffgc.parse(text), backend="exact").run()) for text in texts)


def test_the_readme_shows_what_its_command_prints(cli, monkeypatch):
    monkeypatch.chdir(ROOT)
    command, _, output = blocks(ROOT / "README.md", "console")[0].partition("\n")
    assert cli(*command.split()[2:]).out == output


def test_every_option_and_limit_is_documented():
    manual, table = (
        (ROOT / "docs" / name).read_text(encoding="utf-8") for name in ("command-line.md", "limits.md")
    )
    for option in compile_command.params[1:]:
        assert any(name in manual for name in option.opts), option.name
    for name, limit in vars(limits).items():
        assert not name.isupper() or name == "DATA_BYTES" or f"| {limit:,} |" in table, name
