"""What every command does around its work: it reports, and it ends without a traceback."""

import errno
import shlex
from typing import Any, NoReturn

import click

from bigspatial.cli.options.reading import with_boxes_joined
from bigspatial.cli.shortages import memory_shortage
from bigspatial.cli.wording import for_command_line
from bigspatial.errors import DataError

BAD_INPUT = 2
INTERRUPTED = 130

_TYPED = "bigspatial.arguments"


class Group(click.Group):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta[_TYPED] = list(args)
        return super().parse_args(ctx, with_boxes_joined(args))

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)  # In the order of use, not of the alphabet.


class Command(click.Command):
    def __init__(self, *args: Any, resumes: bool = False, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.resumes = resumes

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
    from bigspatial.data.outputs import without_credentials

    arguments = click.get_current_context().meta[_TYPED]
    return shlex.join(["bigspatial", *map(without_credentials, arguments)])
