"""What every command does around its work: it reports, and it ends without a traceback."""

import errno
import re
import shlex
import sys
from collections.abc import Collection, Iterator
from typing import Any, NoReturn

import click

from bigspatial.cli.flags import with_boxes_joined
from bigspatial.errors import DataError
from bigspatial.markup import printable

BAD_INPUT = 2
INTERRUPTED = 130

_TYPED = "bigspatial.arguments"

# A keyword that starts a word, with the literal that it is given, if any.
_KEYWORD = re.compile(
    r"""(?<![^\s(])`?(?P<name>[a-z_]+)=
    (?P<value>"[^"]*"|'[^']*'|\([^()]*\)|\[[^][]*\]|True|False|None|\d+(?:\.\d+)?|\.\.\.|)
    `?(?![\w/"'(])""",
    re.VERBOSE,
)
_ITEM = re.compile(r""""([^"]*)"|'([^']*)'|([^\s,()[\]]+)""")

_SIGNS = re.compile(
    "can't start new thread|failed to map segment|cannot allocate memory|bad_alloc|out of memory"
    "|allocation failed|memory allocation|cannot map zero-fill",
    re.IGNORECASE,
)


class CommandGroup(click.Group):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta[_TYPED] = list(args)
        return super().parse_args(ctx, with_boxes_joined(args))

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)  # In the order of use, not of the alphabet.


class Command(click.Command):
    def __init__(self, *args: Any, resumes: bool = False, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.resumes = resumes

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for heading, flags in by_heading(self, ctx).items():
            with formatter.section(heading):
                formatter.write_dl(flags, col_max=26)

    def invoke(self, ctx: click.Context) -> None:
        again = " Run the same command again to resume." if self.resumes else ""
        try:
            from bigspatial.cli.terminal import reporting

            with reporting(self.reword, quiet=ctx.params.get("quiet", False)):
                super().invoke(ctx)
        except KeyboardInterrupt:
            _stop(f"Interrupted.{again}", INTERRUPTED)
        except BrokenPipeError:  # The reader of standard output left; click ends quietly.
            raise
        except Exception as error:
            if shortage := memory_shortage(error):
                _stop(f"Error: {shortage}{again}", BAD_INPUT)
            if not isinstance(error, DataError | OSError):
                raise
            _stop(self.reword(f"Error: {_explained(error)}"), BAD_INPUT)

    def reword(self, message: str) -> str:
        flags = {flag for option in self.params for flag in (*option.opts, *option.secondary_opts)}
        return for_command_line(message, flags)


def by_heading(command: click.Command, ctx: click.Context) -> dict[str, list[tuple[str, str]]]:
    """Each flag and its help. Those that no group of `flags.headed` holds come first."""
    groups: dict[str, list[tuple[str, str]]] = {"Options": []}
    for option in command.get_params(ctx):
        if isinstance(option, click.Option) and (record := option.get_help_record(ctx)):
            groups.setdefault(getattr(option, "heading", "Options"), []).append(record)
    return groups


def _explained(error: DataError | OSError) -> str:
    if isinstance(error, DataError):
        return str(error)
    where = f": {error.filename}" if error.strerror and error.filename else ""
    remedy = ". Raise the limit on a file's size (ulimit -f)." if error.errno == errno.EFBIG else ""
    return f"{error.strerror or error}{where}{remedy}"


def _stop(message: str, status: int) -> NoReturn:
    click.echo(message, err=True)
    raise click.exceptions.Exit(status)


def typed_command() -> str:
    """The running command as a shell would take it, less any credentials."""
    from bigspatial.io.redaction import without_credentials

    arguments = click.get_current_context().meta[_TYPED]
    return shlex.join(["bigspatial", *map(without_credentials, arguments)])


def for_command_line(message: str, flags: Collection[str]) -> str:
    """`message`, naming whichever of `flags` apply, and safe to show and to log."""
    from bigspatial.io.redaction import without_credentials

    reworded = _KEYWORD.sub(lambda match: _as_flag(match, flags), message)
    return printable(without_credentials(reworded))


def _as_flag(match: re.Match[str], flags: Collection[str]) -> str:
    name, value = match["name"].replace("_", "-"), match["value"]
    flag = f"--no-{name}" if value == "False" else f"--{name}"
    if flag not in flags:
        return match[0]
    items = [] if value in ("True", "False") else ["".join(item) for item in _ITEM.findall(value)]
    if value == "None":
        items = ["none"] * (2 if name == "limits" else 1)
    return shlex.join([flag, *items])


if sys.platform != "win32":  # Loaded now, since there may be no room for it later.
    import resource


def memory_shortage(error: BaseException) -> str | None:
    """The cause and the remedy, if `error` came from one."""
    if not any(map(_is_shortage, _chain(error))):
        return None
    if (limit := _address_limit()) is None:
        return (
            "This machine ran out of memory or threads. Close other programs, set DASK_NUM_WORKERS "
            "to use fewer threads, or use a cluster with --scheduler."
        )
    return (
        f"Out of memory: this process may address only {limit / 2**20:,.0f} MiB (ulimit -v). "
        "Libraries and threads reserve far more than they use, so raise or remove that limit, or "
        "set DASK_NUM_WORKERS=1, OPENBLAS_NUM_THREADS=1 and MALLOC_ARENA_MAX=1 to reserve less."
    )


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__context__


def _is_shortage(error: BaseException) -> bool:
    if isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM:
        return True
    # An extension that cannot allocate while it loads may fail without saying why.
    is_mute = isinstance(error, SystemError) and _address_limit() is not None
    return is_mute or bool(_SIGNS.search(str(error)))


def _address_limit() -> int | None:
    if sys.platform == "win32":
        return None
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return None if limit == resource.RLIM_INFINITY else limit
