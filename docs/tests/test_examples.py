"""Every example in the README and the manual runs as printed, and prints what its page shows."""

import re
import shutil
import sysconfig

import pytest
from pages import IN_A_CLONE, PAGES, ROOT, agrees, examples, refreshed, run, run_shell

FOR_A_CLONE = {
    example.code for page in PAGES for example in examples(page) if IN_A_CLONE in example.code
}


def name_of(page):
    return page.relative_to(ROOT).with_suffix("").as_posix()


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=name_of)
def test_a_page_runs_and_shows_what_it_prints(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for example, printed, _ in run(page):
        if (shown := example.found["output"]) is None:
            assert "Warning: " not in printed, f"{example} warns, but does not show it"
        else:
            assert agrees(shown, printed), (
                f"{example} shows\n{shown}\nbut prints\n{printed}\n"
                f"If that is right, run: python docs/tests/pages.py {page.relative_to(ROOT)}"
            )


def test_no_code_escapes_under_another_label():
    for page in PAGES:
        labels = re.findall(r"^ *```(.*)", page.read_text("utf-8"), re.MULTILINE)[::2]
        code = [one for one in labels if not re.fullmatch(r"text|json|toml|yaml|math|\{.*", one)]
        assert code == [example.found["language"] for example in examples(page)], page


def test_the_commands_for_a_clone_work(tmp_path, monkeypatch):
    """Those of `make` are CI's own. The others install a copy of the source, and run that.

    Their pip finds the dependencies in this environment, so it need not download them again.
    """
    for number, code in enumerate(sorted(FOR_A_CLONE)):
        commands = {line.partition("#")[0].strip() for line in code.splitlines()} - {""}
        if all(command.startswith("make ") for command in commands):
            assert commands <= set((ROOT / ".ci/run").read_text().splitlines())
            continue
        clone = tmp_path / str(number)
        caches = shutil.ignore_patterns("__pycache__")
        shutil.copytree(ROOT / "bigspatial", clone / "bigspatial", ignore=caches)
        for name in ("pyproject.toml", "README.md", "LICENSE"):
            shutil.copy(ROOT / name, clone)
        monkeypatch.chdir(clone)
        where = "cd .. && python -c 'import bigspatial; print(bigspatial.__file__)'"
        printed = run_shell(code + where, PYTHONPATH=sysconfig.get_path("purelib"))
        assert printed.splitlines()[-1].startswith(str(clone / ".venv"))


@pytest.mark.parametrize(
    ("shown", "is_true"),
    [
        ("RMSE 0.312 K\nof 1,200 cells", True),
        ("RMSE  0.32 K of 1,210 cells", True),
        ("...\nof 1,200 cells", True),
        ("RMSE 0.412 K\nof 1,200 cells", False),
        ("RMSE -0.312 K ...", False),
        ("MAE 0.312 K ...", False),
        ("RMSE 0.312 K", False),
    ],
)
def test_a_false_output_is_caught_and_mended(shown, is_true):
    printed = "RMSE 0.312 K\nof 1,200 cells\n"
    assert agrees(shown, printed) == is_true
    assert agrees(refreshed(shown, printed), printed)
