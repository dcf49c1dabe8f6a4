"""The examples in the README and the docs, and the notebooks, run as they are written."""

import json
import re
import subprocess
import sys
from pathlib import Path

import matplotlib
import pytest

from tests.manual_files import WRITERS
from tools import api_reference

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^```py(?:thon)?\n(.*?)^```", re.DOTALL | re.MULTILINE)
MANUAL = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
PAGES = [page for page in MANUAL if BLOCK.search(page.read_text())]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def as_cases(paths):
    """Those that fit many galaxies are quicker with optimised programs."""
    many = re.compile("population|table_of_bands")
    return [pytest.param(each, marks=[pytest.mark.optimised] if many.search(each.stem) else []) for each in paths]


pytestmark = pytest.mark.filterwarnings(r"ignore:\s*ArviZ is undergoing:FutureWarning")


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Execute pieces of code in one namespace. They share this process, and so its compiled functions."""
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")

    def execute(source, pieces):
        namespace = {"__name__": "__main__"}
        for number, piece in enumerate(pieces, 1):
            exec(compile(piece, f"{source.name}, piece {number}", "exec"), namespace)
        assert pieces

    yield execute
    from matplotlib import pyplot

    pyplot.close("all")


def test_the_api_reference_is_current_and_has_every_public_name():
    public = set(re.findall(r" as ([^_\s]\w*)", (ROOT / "dsps_bc/__init__.pyi").read_text()))
    assert public <= set(" ".join(api_reference.SECTIONS.values()).split())
    written = subprocess.run(
        [sys.executable, "-c", "from tools.api_reference import reference; print(end=reference())"],
        cwd=ROOT,
        capture_output=True,
        encoding="utf-8",
    )
    assert written.stdout == api_reference.PAGE.read_text(), "Run python -m tools.api_reference"


def test_no_example_escapes_by_its_fence():
    for page in MANUAL:
        text = page.read_text()
        assert len(re.findall(r"(?i)(?:```|~~~)[ {.]*i?py", text)) == len(BLOCK.findall(text)), page.name


@pytest.mark.slow
@pytest.mark.parametrize("page", as_cases(PAGES), ids=lambda page: page.name)
def test_a_pages_examples_run(run, page, tmp_path):
    if page.name in WRITERS:
        WRITERS[page.name](tmp_path)
    run(page, BLOCK.findall(page.read_text()))


@pytest.mark.slow
@pytest.mark.parametrize("notebook", as_cases(NOTEBOOKS), ids=lambda notebook: notebook.stem)
def test_a_notebook_runs_and_its_stored_output_is_small_and_clean(run, notebook):
    text = notebook.read_text()
    assert len(text) < 700_000 and "image/png" in text
    assert not re.search(r"(?<![\w+/])/(home|root|tmp|work|Users)/", text)
    run(
        notebook,
        ["".join(cell["source"]) for cell in json.loads(text)["cells"] if cell["cell_type"] == "code"],
    )
