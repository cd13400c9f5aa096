"""The manual's code runs, prints what its comments say, and its references lead somewhere."""

import re
import shlex
from pathlib import Path

import pytest

import hyperjax as hj
from hyperjax._cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code(page, language):
    return "\n".join(re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL))


def pages_with(language, word=""):
    chosen = [page for page in PAGES if re.search(word or ".", code(page, language))]
    return pytest.mark.parametrize("page", chosen, ids=lambda page: page.name)


@pages_with("python")
def test_python_prints_what_its_comments_say(page, as_a_script, capsys):
    source = code(page, "python")
    exec(compile(source, page.name, "exec"), {"__name__": "page"})
    assert capsys.readouterr().out.splitlines() == re.findall(r"print\(.*\)  # (.*)", source)


@pages_with("sh", "hyperjax solve")
def test_commands_succeed(page, as_a_script):
    for line in re.findall(r"\bhyperjax ((?:solve|verify|info) .*)", code(page, "sh")):
        words = [str(ROOT / w) if w.startswith("examples/") else w for w in shlex.split(line)]
        assert main(words) == 0, line


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_named_tests_exist(page):
    text = page.read_text()
    for target in re.findall(r"\]\((?!https:)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    tests = "".join(path.read_text() for path in (ROOT / "tests").glob("*.py"))
    for name in re.findall(r"`(test_\w+)`", text):
        assert f"def {name}(" in tests, name


def test_the_api_page_names_everything_public():
    text = (ROOT / "docs" / "api.md").read_text()
    assert not [name for name in hj.__all__ if f"`{name}" not in text]
