"""Lets whoever started a job follow its stages. Silent unless someone listens."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field


@dataclass(eq=False)
class Stage:
    """One step of a job. `total` is None where the number of rounds is not known."""

    name: str
    total: int | None = None
    done: int = 0
    detail: str = ""
    finished: bool = False
    _listener: Callable[["Stage"], None] | None = field(default=None, repr=False)

    def advance(self, steps: int = 1, detail: str = "") -> None:
        self.done += steps
        self.detail = detail or self.detail
        if self._listener is not None:
            self._listener(self)


_listener: ContextVar[Callable[[Stage], None] | None] = ContextVar("listener", default=None)


@contextmanager
def listen(listener: Callable[[Stage], None]) -> Iterator[None]:
    """Call `listener` whenever a stage starts, advances or finishes."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def stage(name: str, total: int | None = None) -> Iterator[Stage]:
    current = Stage(name, total, _listener=_listener.get())
    current.advance(0)
    yield current
    current.finished = True
    current.advance(0)
