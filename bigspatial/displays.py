"""Progress as it suits the place: bars on a terminal, a table in a notebook, lines in a log."""

import sys
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from typing import TYPE_CHECKING, Any, NamedTuple

from bigspatial import progress
from bigspatial.errors import DataError
from bigspatial.markup import printable, render
from bigspatial.progress import Stage

if TYPE_CHECKING:
    from rich.progress import Progress, TaskID

_SECONDS_BETWEEN_LINES, _SECONDS_BETWEEN_FRAMES = 15.0, 0.2
_WORTH_KEEPING = 1.0  # Seconds. A notebook forgets a stage that took less.


def show_progress(style: str | bool = "auto") -> AbstractContextManager[object]:
    """Show the stages of every job, from now on or within a ``with`` statement.

    The library is silent until this is called. It follows the jobs of the main thread. A lazy map
    is computed by Dask, whose own dashboard or ``ProgressBar`` shows that.

    Parameters
    ----------
    style : {"auto", "terminal", "notebook", "log"} or False
        "terminal" draws a bar for each stage. "notebook" redraws one table in each cell, needs no
        widgets, and forgets stages of under a second. "log" prints a line on standard error as each
        stage starts and ends, and one every 15 seconds between. "auto" takes whichever suits, and
        False turns progress off.

    Returns
    -------
    context manager
        In a ``with`` statement, it restores the earlier style at the end.

    Examples
    --------
    >>> import bigspatial as bs
    >>> with bs.show_progress():
    ...     fit = bs.NNGP(bs.Matern(nu=0.5)).fit(bs.samples.soils(), "nickel")
    """
    if style not in (True, False, "auto", *_STYLES):
        raise DataError(f'style must be "auto", "terminal", "notebook", "log" or False: {style!r}.')
    listener = None
    if style:
        listener = _STYLES[_suitable() if style in (True, "auto") else str(style)]()
    undo = ExitStack()
    undo.callback(progress.listen_always, progress.listen_always(listener))
    return undo


def _suitable() -> str:
    if getattr(_shell(), "kernel", None) is not None:
        return "notebook"
    return "terminal" if sys.stderr.isatty() else "log"


def _shell() -> Any:
    return sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None


def _status(stage: Stage) -> str:
    count = f"{stage.done:,}/{stage.total:,}" if stage.total else ""
    return printable(", ".join(part for part in (count, stage.detail) if part))


class Lines:
    """A line when a stage starts, now and then while it runs, and when it ends."""

    def __init__(self) -> None:
        self._started: dict[Stage, float] = {}
        self._last_line = 0.0

    def __call__(self, stage: Stage) -> None:
        now, status = time.monotonic(), _status(stage)
        if stage not in self._started:
            self._started[stage] = now
            line = f"{stage.name} ..."
        elif stage.finished:
            seconds = now - self._started.pop(stage)
            if stage.failed:  # The error will say so.
                return
            line = f"{stage.name}: done in {seconds:.1f} s" + (f" ({status})" if status else "")
        elif now - self._last_line >= _SECONDS_BETWEEN_LINES:
            line = f"{stage.name}: {status or stage.done}"
        else:
            return
        self._last_line = now
        print(printable(line), file=sys.stderr, flush=True)


class Bars:
    """A bar for each stage. They are live only while one runs, so results can go between."""

    def __init__(self) -> None:
        self._tasks: dict[Stage, TaskID] = {}
        self._display: Progress  # Made afresh whenever a stage starts alone.

    def __call__(self, stage: Stage) -> None:
        if not self._tasks:
            self._display = self._new_display()
            self._display.start()
        if stage not in self._tasks:
            name = printable(stage.name)
            self._tasks[stage] = self._display.add_task(name, total=stage.total, status="")
        task = self._tasks[stage]
        self._display.update(task, completed=stage.done, status=_status(stage))
        if stage.finished:
            if not stage.failed:
                self._display.update(task, total=1, completed=1)
            del self._tasks[stage]
            if not self._tasks:
                self._display.stop()

    @staticmethod
    def _new_display() -> "Progress":
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

        return Progress(
            TextColumn("{task.description:<24}", markup=False),
            BarColumn(bar_width=20),
            TimeElapsedColumn(),
            TextColumn("{task.fields[status]}", style="dim", markup=False),
            console=Console(stderr=True, markup=False, highlight=False, emoji=False),
            redirect_stdout=False,
        )


class NotebookTable:
    """One output in each cell, which is redrawn in place. It needs no widgets."""

    def __init__(self) -> None:
        if _shell() is None:
            raise DataError('style="notebook" needs a running notebook. Use "auto".')
        self._times: dict[Stage, tuple[float, float]] = {}
        self._cell, self._drawn = None, 0.0
        self._output: Any = None

    def __call__(self, stage: Stage) -> None:
        from IPython.display import display

        now, is_new = time.monotonic(), stage not in self._times
        if self._cell != _shell().execution_count:
            self._cell, self._output, self._times = _shell().execution_count, None, {}
        start = self._times.get(stage, (now, now))[0]
        self._times[stage] = start, now
        if stage.finished and now - start < _WORTH_KEEPING:
            del self._times[stage]
        if not (is_new or stage.finished or now - self._drawn > _SECONDS_BETWEEN_FRAMES):
            return
        rows = [_row(one, last - first) for one, (first, last) in self._times.items()]
        self._drawn, shown = now, {"text/html": render("progress.html", rows=rows)}
        if self._output is None:
            self._output = display(shown, raw=True, display_id=True)
        else:
            self._output.update(shown, raw=True)


class _Row(NamedTuple):
    name: str
    share: float | None
    seconds: float
    status: str


def _row(stage: Stage, seconds: float) -> _Row:
    share = stage.done / stage.total if stage.total else None
    if stage.finished:
        share = (share or 0.0) if stage.failed else 1.0
    return _Row(stage.name, share, seconds, _status(stage))


_STYLES: dict[str, Callable[[], progress.Listener]] = {
    "terminal": Bars,
    "notebook": NotebookTable,
    "log": Lines,
}
