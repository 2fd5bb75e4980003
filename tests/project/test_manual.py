"""Each page's opening example runs, and the options are spelled out from one source."""

import inspect
import re
import shlex
from typing import Literal, get_args, get_origin

import options_page
import pytest
from commands import ROOT, run

import parlss
from parlss.api import keywords
from parlss.api.checking import CHOICES
from parlss.core.options import Options

# The tutorial has a test of its own, and these open with the scripts that run the tests.
ELSEWHERE = ("tutorial.md", "install.md")
PAGES = [ROOT / "README.md", *(x for x in (ROOT / "docs").glob("*.md") if x.name not in ELSEWHERE)]


@pytest.mark.parametrize("page", sorted(PAGES), ids=lambda page: page.name)
def test_a_pages_first_example_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    examples = re.findall(r"```(python|sh)\n(.*?)```", page.read_text(), re.S)
    language, code = next(x for x in examples if "parlss" in x[1])
    if language == "python":
        exec(code, {})
        assert capsys.readouterr().out
        return
    for line in code.splitlines():
        launcher, _, words = line.partition("parlss ")
        ranks = int(launcher.split()[-1]) if launcher else None
        done = run(*shlex.split(words, comments=True), ranks=ranks)
        assert done.returncode == 0 and done.stdout, done.stderr


def test_the_options_page_is_that_of_the_keywords():
    assert options_page.HEAD in options_page.PAGE.read_text()
    assert options_page.PAGE.read_text() == options_page.page(), "run scripts/options_page.py"


def test_every_option_is_typed_and_documented_where_help_looks():
    described = keywords.described(keywords.SolveOptions)
    assert described.keys() == vars(Options()).keys()
    for name, (kind, about) in described.items():
        assert inspect.signature(parlss.sensitivity).parameters[name].annotation == kind
        assert f"{name}: {about.meaning[:30]}" in parlss.sensitivity.__doc__
        if name in CHOICES and get_origin(get_args(kind)[0]) is Literal:
            assert set(get_args(get_args(kind)[0])) == set(CHOICES[name])
