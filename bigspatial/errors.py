"""The error and the warnings that users may catch."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from typing import NamedTuple, Self


class DataError(ValueError):
    """The input cannot be used. The message names the cause and the remedy.

    It is a ValueError.

    Examples
    --------
    >>> import bigspatial as bs
    >>> try:
    ...     bs.read(bs.samples.soils(), "lead")
    ... except bs.DataError as error:
    ...     print(error)
    There is no variable 'lead'. There are: ...
    """


class FetchError(DataError):
    """A remote file cannot be had just now. It may well be sound, so nothing goes on without it."""


class DataWarning(UserWarning):
    """The input was repaired: something was dropped, merged, moved or jittered.

    The fit's summary repeats it. To make such repairs errors, call
    ``warnings.simplefilter("error", bs.DataWarning)``.
    """


class ConvergenceWarning(UserWarning):
    """A fit stopped before it reached the maximum of the likelihood, or chains did not mix.

    The result is still returned, and its `Fit.converged` is False.
    """


@contextlib.contextmanager
def if_possible() -> Iterator[None]:
    """Skip a step that the data do not allow. A network's fault must not change the result."""
    try:
        yield
    except FetchError:
        raise
    except DataError:
        pass


def kind_of(thing: object) -> str:
    """For a message about an argument of the wrong kind."""
    if isinstance(thing, type):
        return f"the class {thing.__name__} itself"
    return f"a {type(thing).__name__}"


class Note(NamedTuple):
    text: str
    category: type[Warning] = DataWarning


class Notes:
    """The warnings of the work inside a `with`. Each is given once, however often it is raised.

    Every public verb opens one. Work that only repeats or tries something opens one that is
    `held`, whose warnings go no further than `raised`. Unlike a filter, it is one thread's own.
    """

    def __init__(self, held: bool = False) -> None:
        self.raised: list[Note] = []
        self._held, self._outer = held, _current.get()

    def __enter__(self) -> Self:
        self._token = _current.set(self)
        return self

    def __exit__(self, *_: object) -> None:
        _current.reset(self._token)

    def passes_on(self, note: Note) -> bool:
        if note in self.raised:
            return False
        self.raised.append(note)
        return not self._held and (self._outer is None or self._outer.passes_on(note))


_current: ContextVar[Notes | None] = ContextVar("notes", default=None)


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn at the line where the user called the package."""
    notes, is_note = _current.get(), category in (DataWarning, ConvergenceWarning)
    if is_note and notes is not None and not notes.passes_on(Note(message, category)):
        return
    ours = os.path.dirname(__file__) + os.sep, contextlib.__file__
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(ours):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warned(message: str, category: type[Warning] = DataWarning) -> str:
    """Warn, and give the message back for the summary."""
    warn(message, category)
    return message
