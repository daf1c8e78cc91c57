"""`manglecore prune`: delete intermediates that are no longer used."""

import argparse
from pathlib import Path

from manglecore.errors import InputError
from manglecore.pipeline import results
from manglecore.pipeline.terminal import counted


def main(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="manglecore prune",
        description="Delete the logs, and the intermediates that the latest build does not use.\n"
        "The products stay, and the next update is as quick as it would have been.",
        epilog="example:\n  manglecore prune results/demo",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "places",
        metavar="PATH",
        nargs="*",
        type=Path,
        default=[results.RESULTS],
        help="a survey's results folder, a folder of those, or its config (default: results)",
    )
    parser.add_argument("--all", action="store_true", help="delete every intermediate; the next update starts afresh")
    parser.add_argument("-n", "--dry-run", action="store_true", help="list the files, and delete nothing")
    arguments = parser.parse_args(argv)
    for folder in [folder for place in arguments.places for folder in _results_folders(place)]:
        with results.lock(folder):
            files = results.unused_files(folder, arguments.all)
            amount = f"{counted(len(files), 'file')}, {sum(path.stat().st_size for path in files) / 1e6:,.1f} MB"
            if arguments.dry_run:
                print(*files, f"{folder}: would delete {amount}", sep="\n")
            else:
                results.delete_files(folder, files)
                print(f"{folder}: deleted {amount}")
    return 0


def _results_folders(place: Path) -> list[Path]:
    if place.is_file():
        from manglecore.config.load import load

        place = results.RESULTS / load(place).name
    # Only the workflow makes this file, so a `work` folder of the user's own is never touched.
    folders = [folder for folder in (place, *sorted(place.glob("*"))) if (folder / results.LOCK).is_file()]
    if not folders:
        raise InputError(place, None, "no build has left intermediates here; name a folder such as results/demo")
    return folders
