"""The manual's snippets and the examples run as written."""

import re
import runpy
import sys

import pytest
from helpers import ROOT

import vr_agents
import vr_envs
from vr_envs import authoring

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
EXAMPLES = [path for path in sorted(ROOT.glob("examples/*.py")) if path.stem not in ("common", "encoder")]


def assert_sound(printed):
    assert printed and not re.search(r"(?i)\bnan\b|± inf|object at 0x", printed), printed


def snippets(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page)], ids=lambda page: page.name)
@pytest.mark.slow
def test_snippets_print_what_their_comments_say(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    code = []
    for snippet in snippets(page):
        if named := re.match(r"# (\w+\.py)\n", snippet):  # The reader is told to save it.
            (tmp_path / named[1]).write_text(snippet)
        else:
            code.append(snippet)
    exec("\n".join(code), {"__name__": "snippet"})
    assert_sound(printed := capsys.readouterr().out)
    for comment in re.findall(r"^print\(.*  # (.*)", "\n".join(code), re.MULTILINE):
        for figure, words in re.findall(r'(\d+\.\d+)|"(.+?)"', comment):
            rounded = (
                f"{float(one):.{len(figure.partition('.')[2])}f}" for one in re.findall(r"\d+\.\d+", printed)
            )
            assert words in printed if words else figure in rounded


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_named_scripts_exist(page):
    text = page.read_text(encoding="utf-8")
    assert all((page.parent / link).exists() for link in re.findall(r"\]\(([^)#:]+)[)#]", text))
    assert all((ROOT / script).exists() for script in re.findall(r"(?:examples|benchmarks)/\w+\.py", text))


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
@pytest.mark.slow
def test_examples_run_in_quick_mode(example, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(example.parent)
    monkeypatch.setattr(sys, "argv", [example.name, "--quick"])
    runpy.run_path(str(example), run_name="__main__")
    assert_sound(capsys.readouterr().out)


def test_the_reference_has_every_public_name():
    listed = re.findall(r"::: [\w.]*\.(\w+)", (ROOT / "docs/reference.md").read_text(encoding="utf-8"))
    assert sorted(listed) == sorted([*vr_agents.__all__, *vr_envs.__all__, *authoring.__all__, "GameVecEnv"])
