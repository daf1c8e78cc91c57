"""Run the benchmarks and print one table. Each answer is checked before its time counts.

Set MANGLE_BIN to the folder of mangle's programs to compare with them, and MANGLECORE_SURVEYS to the real surveys.
"""

import argparse
import importlib
import traceback
from pathlib import Path

from benchmarks.measuring import Row, apart

_HEADINGS = ("job", "manglecore", "peer", "result", "target", "met", "peak MB")
_SOURCES = sorted(Path(__file__).parent.glob("[a-z]*.py"))
TOPICS = [path.stem for path in _SOURCES if "\ndef rows(" in path.read_text()]


def _line(cells: tuple[str, ...]) -> str:
    return f"| {' | '.join(cells)} |"


def _shown(row: Row) -> str:
    met = "" if row.met is None else ("yes" if row.met else "NO")
    return _line(
        (row.job, row.ours, row.peer, row.result, row.target, met, f"{row.peak_mb:,.0f}" if row.peak_mb else "")
    )


def print_rows(topic: str, quick: bool) -> None:
    for row in importlib.import_module(f"benchmarks.{topic}").rows(quick):
        print(_shown(row), flush=True)


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("topics", nargs="*", metavar="topic", help=f"any of {', '.join(TOPICS)}; by default, all")
    parser.add_argument("--quick", action="store_true", help="use small cases, to see that everything runs")
    options = parser.parse_args()
    for topic in set(options.topics) - set(TOPICS):
        parser.error(f"no topic {topic!r}; choose from {', '.join(TOPICS)}")
    print(_line(_HEADINGS), _line(("---",) * len(_HEADINGS)), sep="\n", flush=True)
    status = 0
    for topic in options.topics or TOPICS:
        try:
            apart(print_rows, topic, options.quick)
        except Exception:
            traceback.print_exc()
            print(_shown(Row(topic, result="FAILED")), flush=True)
            status = 1
    return status
