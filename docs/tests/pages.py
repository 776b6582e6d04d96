"""Runs a page of the manual as it is printed, in an empty folder.

`python docs/tests/pages.py [PAGE ...]` also rewrites the pages' outputs and pictures from that run.

- A page's Python blocks share one namespace. Its shell blocks run in bash.
- A `text` block straight after one is what that prints. There, `...` stands for anything.
- A picture straight after either is the file of that name if the page wrote one, and otherwise
  the last figure that the block left open.
- A block whose first line is `# Needs a cluster.` or `# Needs a login.` is not run. One that begins
  `# In a clone.` installs or tests the package, and has its own test in test_examples.py.
"""

import contextlib
import difflib
import io
import os
import re
import subprocess
import sys
import tempfile
import textwrap
import warnings
from dataclasses import dataclass
from pathlib import Path

from matplotlib import pyplot
from PIL import Image

import bigspatial as bs

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
NOT_RUN, IN_A_CLONE = ("# Needs a cluster.", "# Needs a login."), "# In a clone."

_EXAMPLE = re.compile(
    r"^(?P<indent> *)```(?P<language>python|sh)\n(?P<code>.*?)^(?P=indent)```\n"
    r"(?:\n*```text\n(?P<output>.*?)^```\n)?"
    r"(?:\n*!\[[^\]]*\]\((?P<picture>[^)]+)\))?",
    re.MULTILINE | re.DOTALL,
)
_NUMBER = r"-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?"
_TOKEN = re.compile(rf"(?P<gap>\.\.\.)|(?P<number>{_NUMBER})|\S")
_TOLERANCE = 0.05  # An optimiser stops at a slightly different place on each kind of processor.
_PICTURE_WIDTH = 1100


@dataclass(frozen=True)
class Example:
    page: Path
    found: re.Match

    @property
    def code(self):
        return textwrap.dedent(self.found["code"])

    @property
    def line(self):
        return self.found.string.count("\n", 0, self.found.start("code"))

    def __str__(self):
        return f"{self.page.name}:{self.line}"


def examples(page):
    return [Example(page, found) for found in _EXAMPLE.finditer(page.read_text("utf-8"))]


def run(page):
    """Each example that was run in the current folder, with what it printed and what it drew."""
    names, results = {"__name__": "__main__"}, []
    pyplot.switch_backend("agg")
    with bs.show_progress(False):  # Whatever the page switches on ends with this.
        for example in examples(page):
            if example.code.startswith((*NOT_RUN, IN_A_CLONE)):
                continue
            is_python = example.found["language"] == "python"
            printed = _run_python(example, names) if is_python else run_shell(example.code)
            results.append((example, printed, _picture(example)))
            pyplot.close("all")
    return results


def _run_python(example, names):
    printed = io.StringIO()
    with (
        contextlib.redirect_stdout(printed),
        contextlib.redirect_stderr(printed),
        warnings.catch_warnings(),
    ):
        for kind in (bs.DataWarning, bs.ConvergenceWarning):
            warnings.simplefilter("always", kind)
        warnings.filterwarnings("ignore", "FigureCanvasAgg is non-interactive")
        warnings.showwarning = lambda text, kind, *_: print(f"{kind.__name__}: {text}")
        exec(compile("\n" * example.line + example.code, example.page, "exec"), names)
    return printed.getvalue()


def run_shell(code, **variables):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    done = subprocess.run(
        ["bash", "-e", "-o", "pipefail", "-c", code],
        env=os.environ | {"PATH": path, "COLUMNS": "100", "PYTHONUNBUFFERED": "1"} | variables,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, f"{code}\n{done.stdout}\n{done.stderr}"
    # The rest of standard error is progress, which a terminal shows as bars.
    return "".join(re.findall(r"^Warning: .*\n", done.stderr, re.MULTILINE)) + done.stdout


def _picture(example):
    if not (link := example.found["picture"]):
        return None
    if written := sorted(Path().rglob(Path(link).name)):
        return Image.open(io.BytesIO(written[0].read_bytes()))
    assert pyplot.get_fignums(), f"{example} neither draws a figure nor writes {link}"
    figure, drawn = pyplot.figure(pyplot.get_fignums()[-1]), io.BytesIO()
    figure.savefig(drawn, dpi=min(100, _PICTURE_WIDTH / figure.get_figwidth()), bbox_inches="tight")
    return Image.open(drawn)


def _number_pairs(shown, printed):
    """Each number that is shown with the one that was printed, or None if the words differ."""
    tokens = list(_TOKEN.finditer(shown))
    parts = [
        ".*?" if token["gap"] else f"((?>{_NUMBER}))" if token["number"] else re.escape(token[0])
        for token in tokens
    ]
    if not (found := re.fullmatch(r"\s*+".join(["", *parts, ""]), printed, re.DOTALL)):
        return None
    return list(zip([token for token in tokens if token["number"]], found.groups(), strict=True))


def agrees(shown, printed):
    """Whether the words are the same, and the numbers are but for rounding and `_TOLERANCE`."""
    pairs = _number_pairs(shown, printed)
    return pairs is not None and all(_is_close(token[0], number) for token, number in pairs)


def _is_close(shown, printed):
    digits, _, exponent = shown.partition("e")
    decimals = len(digits.partition(".")[2])
    last_place = 10.0 ** (int(exponent or 0) - decimals) if decimals else 0.0
    first, second = (float(text.replace(",", "")) for text in (shown, printed))
    return abs(first - second) <= _TOLERANCE * abs(first) + 1.01 * last_place


def refreshed(shown, printed):
    """What to show now. An excerpt stays one, unless its lines can no longer be found."""
    if "..." in shown and _number_pairs(shown, printed) is None:
        shown = "".join(_most_alike(line, printed) + "\n" for line in shown.splitlines())
    if "..." not in shown or (pairs := _number_pairs(shown, printed)) is None:
        return "".join(f"{line.rstrip()}\n" for line in printed.strip("\n").splitlines())
    for token, number in reversed(pairs):
        shown = shown[: token.start()] + number + shown[token.end() :]
    return shown


def _most_alike(line, printed):
    alike = difflib.get_close_matches(line, printed.splitlines(), n=1, cutoff=0.5)
    return alike[0].rstrip() if alike and "..." not in line else line


def rewrite(page):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        results = run(page)
    text = page.read_text("utf-8")
    for example, printed, picture in reversed(results):
        if (shown := example.found["output"]) is not None:
            if shown and _number_pairs(shown, printed) is None:
                print(f"{example} now prints other words. Check that the text still fits them.")
            start, end = example.found.span("output")
            text = text[:start] + refreshed(shown, printed) + text[end:]
        elif "Warning: " in printed:
            print(f"{example} warns, but shows no output:\n{printed}")
        if picture:
            picture.thumbnail((_PICTURE_WIDTH, 2 * _PICTURE_WIDTH), Image.Resampling.LANCZOS)
            palette = picture.convert("RGB").quantize(256, Image.Quantize.MEDIANCUT, kmeans=2)
            palette.save(page.parent / example.found["picture"], optimize=True)
    page.write_text(text, "utf-8")


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]] or filter(examples, PAGES):
        before = sum(os.times()[:4])
        rewrite(page)
        print(f"{page.name}: {sum(os.times()[:4]) - before:.1f} s of processor time")
