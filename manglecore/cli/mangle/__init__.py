"""mangle's commands, with mangle's flags and defaults."""

import importlib
import sys

from manglecore.cli.mangle.usage import USAGES, defaults_line, help_text

PURPOSES = {name: usage.purpose for name, usage in USAGES.items()}


def run(name: str, argv: list[str]) -> int:
    """Run one of `PURPOSES`. Bad flags and bad input raise `MangleError`."""
    usage = USAGES[name]
    if not argv or "--help" in argv or (argv == ["-h"]):
        print(help_text(name), file=sys.stdout if argv else sys.stderr)
        return 0 if argv else 1

    from manglecore.cli.mangle.flags import parse

    flags, files = parse(name, argv)
    if flags.show_defaults:
        print(defaults_line(name))
    else:
        # Only this command's module is imported, as the others would add to its start-up time.
        command = getattr(importlib.import_module(f"manglecore.cli.mangle.{usage.module}"), name)
        *inputs, output = files
        command(flags, inputs, output)
    return 0
