import doctest
import importlib.metadata
import json
import re
import subprocess
import sys

import pytest
from support import ROOT

import keras_darnn

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SLOW_PAGES = {"README", "tuning", "forecasting", "layers", "model", "times", "windows"}
pytestmark = pytest.mark.filterwarnings("ignore::keras_darnn.DataWarning")


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.slow] if page.stem in SLOW_PAGES else [])
        for page in PAGES
        if "```py" in page.read_text("utf-8")
    ],
    ids=lambda page: page.name,
)
def test_code_blocks_run(page, run_code_blocks):
    run_code_blocks(page)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize(
    "name",
    [
        *sorted(set(keras_darnn.__all__) - {"datasets"}),
        "HyperDARNN",
        pytest.param("DARNNHyperModel", marks=pytest.mark.slow),
    ],
)
def test_docstring_examples(name):
    public = getattr(keras_darnn, name)
    test = doctest.DocTestParser().get_doctest(
        public.__doc__, dict(vars(sys.modules[public.__module__])), name, None, 0
    )
    failed, attempted = doctest.DocTestRunner().run(test)
    assert attempted and not failed


def test_the_api_reference_lists_everything_public():
    page = (ROOT / "docs" / "reference.md").read_text("utf-8")
    listed = set(re.findall(r"auto(?:class|function|module|exception):: keras_darnn\.(\w+)", page))
    assert listed == {*keras_darnn.__all__, "DARNNHyperModel", "HyperDARNN"}


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/notebooks/*")), ids=lambda x: x.name)
def test_a_notebook_installs_from_any_source_or_says_what_to_do(path, monkeypatch, tmp_path):
    cells = json.loads(path.read_text("utf-8"))["cells"]
    code, asked = next("".join(x["source"]) for x in cells if x["cell_type"] == "code"), []

    def pip(command, **options):
        asked.append(command[-1])
        return subprocess.CompletedProcess(command, 0)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(subprocess, "run", pip)
    monkeypatch.setattr(importlib.metadata, "distributions", lambda name: [])
    for source in ("https://example.org/a.git", "clone", "a.whl"):
        exec(code.replace('SOURCE = ""', f"SOURCE = {source!r}"), {})
    assert asked == [
        "keras_darnn[plot,tune] @ git+https://example.org/a.git",
        f"{tmp_path / 'clone'}[plot,tune]",
        f"{tmp_path / 'a.whl'}[plot,tune]",
    ]
    with pytest.raises(RuntimeError, match="Set SOURCE"):
        exec(code, {})
