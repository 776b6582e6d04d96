"""The built manual."""

import re
from pathlib import Path

import pytest
from sphinx.cmd.build import build_main

import bigspatial as bs
from bigspatial.cli.main import main

ROOT = Path(__file__).parents[2]
LOADED = re.compile(
    r"""(?:\bsrc=|<link [^>]*\bhref=|url\(|@import )["']?((?:https?:)?//[^"') ]+)"""
)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("manual")
    flags = ["--quiet", "--fail-on-warning", "--conf-dir", ROOT / "docs/site"]
    assert build_main(list(map(str, [*flags, ROOT, folder]))) == 0
    return folder


def test_no_page_loads_anything_from_another_host(site):
    files = [*site.rglob("*.html"), *site.rglob("*.css")]
    assert len(files) > 30
    assert [url for file in files for url in LOADED.findall(file.read_text("utf-8"))] == []


def test_the_reference_has_every_promised_name_and_plot(site):
    """A member of a model or a kernel that is not a call is one of its parameters."""
    pages = "".join(page.read_text("utf-8") for page in (site / "docs/reference").glob("*.html"))
    anchors = set(re.findall(r' id="([^"]+)"', pages))
    listing = (ROOT / "tests/promises/interface.txt").read_text("utf-8")
    names = re.findall(r"^bs\.(\w+(?:\.\w+(?=\())?)", listing, re.MULTILINE)
    names += re.findall(r"^bs\.((?:Fit|Posterior|Validation)\.\w+)", listing, re.MULTILINE)
    wanted = {f"bigspatial.{name}" for name in names if not name.endswith(".solver")}
    wanted = {re.sub(r"bigspatial\.\w+GP\.(?=fit$|sample$)", "model.", name) for name in wanted}
    inherited = {f"bigspatial.Posterior.{name}" for name in vars(bs.Fit)}
    plots = set(re.findall(r"^(\w+\.plot(?:\.[a-z]\w+)?)", listing, re.MULTILINE))
    assert (wanted - inherited | plots) - anchors == set()
    assert (site / "docs/reference/plots.html").read_text("utf-8").count("<img") >= len(plots)


def test_the_command_line_has_every_flag(site):
    page = re.sub(r"<[^>]+>", "", (site / "docs/command-line.html").read_text("utf-8"))
    flags = {flag for one in main.commands.values() for given in one.params for flag in given.opts}
    assert [flag for flag in flags if flag.startswith("--") and flag not in page] == []


def test_names_in_a_page_link_to_the_reference(site):
    page = (site / "docs/command-line.html").read_text("utf-8")
    assert 'href="reference/maps.html#bigspatial.fill"' in page


def test_the_citation_is_of_this_release():
    assert f"\nversion: {bs.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
