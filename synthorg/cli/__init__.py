"""The `synthorg` command."""

import gc
import io
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

from synthorg.errors import ConfigError, SynthOrgError, did_you_mean

__all__ = ["main", "run"]


def main() -> NoReturn:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    # Imports make much and free little, and the usual threshold has them collect hundreds of times.
    gc.set_threshold(20_000, 20, 20)
    sys.exit(run(sys.argv[1:]))


def run(arguments: Sequence[str]) -> int:
    """Run a command, and return 0 for success, 1 for failure or 2 for wrong usage or settings."""
    # Spawned workers import this module again as their parent's main one, and need no parser.
    from cyclopts import CycloptsError, UnknownCommandError

    from synthorg.cli.commands import build

    try:
        result = build()(arguments, print_error=False, exit_on_error=False)
        sys.stdout.flush()
    except CycloptsError as error:
        command = " ".join(["synthorg", *(error.command_chain or ())])
        if isinstance(error, UnknownCommandError) and error.unused_tokens and error.app:
            # The parser's own message would import every command to look for synonyms.
            word = error.unused_tokens[0]
            problem = f"there is no command {word!r}{did_you_mean(word, error.app) or '.'}"
        else:
            problem = " ".join(str(error).split())
        return _fail(f"{problem} See `{command} --help`.", 2)
    except SynthOrgError as error:
        message = "; ".join([str(error), *getattr(error, "__notes__", ())])
        return _fail(message, 2 if isinstance(error, ConfigError) else 1)
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        # The reader has had enough, as `head` does. Python would complain at its last flush.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    return result if isinstance(result, int) else 0


def _fail(message: str, code: int) -> int:
    from synthorg.logs import printable

    print(f"error: {printable(message)}", file=sys.stderr)
    return code
