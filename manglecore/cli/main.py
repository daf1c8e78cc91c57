"""Find the command that was asked for, run it, and show its errors without a traceback."""

import contextlib
import errno
import importlib
import io
import os
import signal
import sys
import textwrap
from typing import TextIO

from manglecore._runtime.version import __version__
from manglecore.pipeline.terminal import USER_ERRORS, describe_error, plain_warnings
from manglecore.spelling import nearest

COMMANDS = {
    "init": "write a small survey to start from",
    "run": "build a survey's mask and its products",
    "info": "describe a mask or a polygon file",
    "plot": "draw a mask",
    "convert": "write a mask or a part of it for DS9, Aladin, healsparse or mangle",
    "apply": "add a mask's weights and polygon ids to a catalogue, or keep the rows inside",
    "explain": "show which shapes lie over a point, and how they give its weight",
    "verify": "check a mask against its survey's files",
    "diff": "show the area gained, lost and reweighted between two masks",
    "prune": "delete intermediate files that the current products do not use",
    "compile": "compile every kernel now, as for a cluster or a container",
    "shims": "write mangle's commands under their bare names, for old scripts",
}

_USAGE_ERROR = 2  # as argparse
_KILLED_BY = 128  # a shell reports death by signal n as 128 + n


def main(argv: list[str] | None = None) -> int:
    """Run `manglecore` with the given arguments, and return its exit status."""
    arguments = sys.argv[1:] if argv is None else list(argv)
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="backslashreplace")  # a name may have letters that the terminal lacks
    try:
        try:
            with plain_warnings():
                return _run(arguments)
        finally:
            sys.stdout.flush()  # also when argparse exits after its help, so that a closed pipe is met here
    except BrokenPipeError:
        _drop_output(sys.stdout, sys.stderr)  # the reader has gone, as `head` does
        return _KILLED_BY + signal.SIGPIPE
    except KeyboardInterrupt:
        return _KILLED_BY + signal.SIGINT
    except USER_ERRORS as error:
        print(f"error: {describe_error(error)}", file=sys.stderr)
        if isinstance(error, OSError) and error.errno == errno.ENOSPC and not error.filename:
            _drop_output(sys.stdout)
        return 1


def _drop_output(*streams: TextIO) -> None:
    """Discard what some streams still hold. Python would fail on it again, aloud, when it flushes them at exit."""
    for stream in streams:
        with contextlib.suppress(OSError, ValueError):  # a stream that a caller put in place may have no descriptor
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def _run(arguments: list[str]) -> int:
    match arguments:
        case [] | ["-h" | "--help", *_] | ["help"]:
            print(_help(), file=sys.stdout if arguments else sys.stderr)
            return 0 if arguments else _USAGE_ERROR
        case ["--version", *_]:
            print(f"manglecore {__version__}")
            return 0
        case ["help", name, *_]:
            return _run_command(name, ["--help"])
        case _:
            return _run_command(arguments[0], arguments[1:])


def _run_command(name: str, arguments: list[str]) -> int:
    if name in COMMANDS:
        return int(importlib.import_module(f"manglecore.cli.{name}").main(arguments))

    from manglecore.cli import mangle

    if name in mangle.PURPOSES:
        return mangle.run(name, arguments)
    guess = nearest(name, [*COMMANDS, *mangle.PURPOSES])
    advice = f"did you mean `{guess}`?" if guess else "`manglecore --help` lists them"
    print(f"error: there is no command `{name}`; {advice}", file=sys.stderr)
    return _USAGE_ERROR


def _help() -> str:
    from manglecore.cli import mangle

    def listing(commands: dict[str, str]) -> str:
        return textwrap.indent("\n".join(f"{name:<12} {purpose}" for name, purpose in commands.items()), "  ")

    return f"""usage: manglecore COMMAND [arguments]

Exact angular masks for galaxy surveys.

commands:
{listing(COMMANDS)}

mangle's commands, with mangle's flags:
{listing(mangle.PURPOSES)}

example:
  manglecore init my-survey
  manglecore run my-survey/survey.yaml --cores 2
  manglecore info results/demo/mask.ply

`manglecore COMMAND --help` explains a command, and `manglecore --version` prints the version."""
