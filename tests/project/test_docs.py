"""The manual's code runs, prints what its comments say, and its references lead somewhere."""

import re
import shlex
import tomllib
from pathlib import Path

import pytest

import hyperjax as hj
from benchmarks.__main__ import main as run_benchmarks
from benchmarks.models.__main__ import main as run_models
from hyperjax._cli import main

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code(page, language):
    return "\n".join(re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL))


def pages_with(language, word=""):
    chosen = [page for page in PAGES if re.search(word or ".", code(page, language))]
    return pytest.mark.parametrize("page", chosen, ids=lambda page: page.name)


@pytest.mark.slow
@pages_with("python")
def test_python_prints_what_its_comments_say(page, as_a_script, capsys):
    source = code(page, "python")
    exec(compile(source, page.name, "exec"), {"__name__": "page"})
    assert capsys.readouterr().out.splitlines() == re.findall(r"print\(.*\)  # (.*)", source)


@pytest.mark.slow
@pages_with("sh")
def test_commands_succeed(page, as_a_script):
    """Those that install and test are what runs this test, so they are only read."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    pipeline = (ROOT / ".ci" / "run").read_text().splitlines()
    for line in re.split(r" && |\n", code(page, "sh").strip()):
        line = line.replace("NAME", "quick").replace("DIR FLAGS", ". --solvers highs")
        words = [
            str(ROOT / w) if re.match("examples/|configs/", w) else w for w in shlex.split(line)
        ]
        match words:
            case ["hyperjax", *arguments]:
                assert main(arguments) == 0, line
            case ["python", "-m", "benchmarks", *arguments]:
                assert run_benchmarks(arguments) == 0, line
            case ["python", "-m", "benchmarks.models", start, _, *flags]:
                assert run_models([start, str(int(start) + 1), *flags]) == 0, line
            case ["pip", "install", *_, target]:
                assert target in [".", *(f".[{name}]" for name in project["optional-dependencies"])]
            case _:
                assert line in [".ci/run", *pipeline]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_named_tests_exist(page):
    text = page.read_text()
    for target in re.findall(r"\]\((?!https:)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    tests = "".join(path.read_text() for path in (ROOT / "tests").rglob("*.py"))
    for name in re.findall(r"`(test_\w+)`", text):
        assert f"def {name}(" in tests, name


def test_the_api_page_names_everything_public():
    text = (ROOT / "docs" / "api.md").read_text()
    assert not [name for name in hj.__all__ if f"`{name}" not in text]
