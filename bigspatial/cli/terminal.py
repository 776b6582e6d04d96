"""Showing progress and warnings on standard error: bars on a terminal, plain lines in a log."""

import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import click
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TextColumn, TimeElapsedColumn

from bigspatial import progress
from bigspatial.cli.wording import printable
from bigspatial.errors import ConvergenceWarning, DataWarning

_SECONDS_BETWEEN_LINES = 15.0


@contextmanager
def reporting(reword: Callable[[str], str], *, quiet: bool) -> Iterator[None]:
    """Show warnings, and stages too unless `quiet`."""
    with ExitStack() as stack:
        stack.enter_context(_warnings_as_lines(reword))
        if not quiet:
            bars = sys.stderr.isatty()
            show = stack.enter_context(_Bars()) if bars else _Lines()
            stack.enter_context(progress.listen(show))
        yield


def say(text: str) -> None:
    """Print a result on standard output, unless `--quiet` was given."""
    if not click.get_current_context().params.get("quiet"):
        click.echo(printable(text))


def note(text: str) -> None:
    """Print a remark on standard error, unless `--quiet` was given."""
    if not click.get_current_context().params.get("quiet"):
        click.echo(printable(text), err=True)


@contextmanager
def _warnings_as_lines(reword: Callable[[str], str]) -> Iterator[None]:
    shown = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        line = reword(" ".join(str(message).split()))
        if line not in shown:
            shown.add(line)
            # Through sys.stderr, which rich replaces so as to print above its bars.
            print(f"Warning: {line}", file=sys.stderr, flush=True)

    with warnings.catch_warnings():
        for category in (DataWarning, ConvergenceWarning):
            warnings.simplefilter("always", category)
        warnings.showwarning = show
        yield


def _status(stage: progress.Stage) -> str:
    count = f"{stage.done:,}/{stage.total:,}" if stage.total else ""
    return printable(", ".join(part for part in (count, stage.detail) if part))


class _Lines:
    """A line when a stage starts, now and then while it runs, and when it ends."""

    def __init__(self) -> None:
        self._started: dict[progress.Stage, float] = {}
        self._last_line = 0.0

    def __call__(self, stage: progress.Stage) -> None:
        now, status = time.monotonic(), _status(stage)
        if stage not in self._started:
            self._started[stage] = now
            line = f"{stage.name} ..."
        elif stage.finished:
            seconds = now - self._started.pop(stage)
            line = f"{stage.name}: done in {seconds:.1f} s" + (f" ({status})" if status else "")
        elif now - self._last_line >= _SECONDS_BETWEEN_LINES:
            line = f"{stage.name}: {status or stage.done}"
        else:
            return
        self._last_line = now
        click.echo(printable(line), err=True)


class _Bars:
    """A bar for each stage. They are live only while one runs, so results can go between."""

    def __init__(self) -> None:
        self._tasks: dict[progress.Stage, TaskID] = {}
        self._display = self._new_display()

    def __enter__(self) -> "_Bars":
        return self

    def __exit__(self, *_: object) -> None:
        if self._tasks:
            self._display.stop()

    def __call__(self, stage: progress.Stage) -> None:
        if not self._tasks:
            self._display = self._new_display()
            self._display.start()
        if stage not in self._tasks:
            name = printable(stage.name)
            self._tasks[stage] = self._display.add_task(name, total=stage.total, status="")
        task = self._tasks[stage]
        self._display.update(task, completed=stage.done, status=_status(stage))
        if stage.finished:
            self._display.update(task, total=1, completed=1)
            del self._tasks[stage]
            if not self._tasks:
                self._display.stop()

    @staticmethod
    def _new_display() -> Progress:
        return Progress(
            TextColumn("{task.description:<24}", markup=False),
            BarColumn(bar_width=20),
            TimeElapsedColumn(),
            TextColumn("{task.fields[status]}", style="dim", markup=False),
            console=Console(stderr=True, markup=False, highlight=False, emoji=False),
            redirect_stdout=False,
        )
