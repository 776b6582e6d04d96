"""Every example in the manual runs, page by page, on stand-in data.

Those in guides/ have data of their own, in tests/cli/test_guides.py.
"""

import re
import shlex
from pathlib import Path

import pytest
import stand_ins
from click.testing import CliRunner

from bigspatial.cli.main import main

PAGES = sorted(Path(__file__).parents[1].glob("*.md"))
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)

# So few observations draw remarks that real data would not.
pytestmark = pytest.mark.filterwarnings(
    "ignore::bigspatial.DataWarning", "ignore::bigspatial.ConvergenceWarning"
)


@pytest.fixture
def names(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stand_ins.write_files()
    return stand_ins.variables()


def run_page(page, names):
    text = page.read_text(encoding="utf-8")
    for block in BLOCK.finditer(text):
        if block[1] == "python":
            in_place = "\n" * text.count("\n", 0, block.start(2)) + block[2]
            exec(compile(in_place, str(page), "exec"), names)
            continue
        for line in block[2].replace("\\\n", " ").splitlines():
            if line.startswith("bigspatial "):
                words = shlex.split(line, comments=True)[1:]
                result = CliRunner().invoke(main, words, catch_exceptions=False)
                assert result.exit_code == 0, f"{line}\n{result.output}"


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if BLOCK.search(page.read_text(encoding="utf-8"))],
    ids=lambda page: page.stem,
)
def test_the_page_runs(page, names):
    run_page(page, names)
