"""Find the blocks of a page of the manual, and run them as a reader would. docs/testing.md gives the convention."""

import os
import re
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import yaml
from pydantic import ValidationError

from manglecore._runtime.kernel_cache import cache_root
from manglecore.config.survey import Survey

_BLOCK = re.compile(
    r"^<!-- setup\n(?P<setup>.*?)^-->"
    r"|^(?: *<!-- (?P<note>[^\n]*?) -->\n)?(?P<indent> *)```(?P<language>\w*)\n(?P<text>.*?)^(?P=indent)```",
    re.MULTILINE | re.DOTALL,
)
_NOTE = re.compile(r"|fails|file: \S+|not run: .+")
_SHOWN_ONLY = ("text", "")


class Block(NamedTuple):
    line: int  # of its first line of text
    language: str
    note: str  # the comment before it
    text: str

    @property
    def is_run(self):
        return not self.note.startswith("not run") and (self.language not in _SHOWN_ONLY or bool(self.note))


def blocks_of(text):
    blocks = []
    for match in _BLOCK.finditer(text):
        part = "text" if match["setup"] is None else "setup"
        content = re.sub(f"(?m)^{match['indent'] or ''}", "", match[part])
        language = "python" if part == "setup" else match["language"]
        blocks.append(Block(text.count("\n", 0, match.start(part)) + 1, language, match["note"] or "", content))
    return blocks


def run_page(page, home):
    """Run a page's blocks in order, from the working directory. Shell blocks get `home` for their home directory."""
    names = {"__name__": "__main__"}
    for block in blocks_of(page.read_text()):
        place = f"{page.name}:{block.line}"
        assert _NOTE.fullmatch(block.note), f"{place}: expected `file: NAME`, `fails` or `not run: REASON`"
        if not block.is_run:
            continue
        if block.note.startswith("file: "):
            path = Path(block.note.removeprefix("file: "))
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(block.text)
            if block.language == "yaml" and "layers" in yaml.safe_load(block.text):
                _check_config(block.text, place)
        elif block.language == "python":
            exec(compile("\n" * (block.line - 1) + block.text, page, "exec"), names)
        elif block.language == "yaml":
            _check_config(block.text, place)
        else:
            assert block.language == "sh", f"{place}: a block is python, sh, yaml or text"
            _run_shell(block, place, home)


def _run_shell(block, place, home):
    """Run a block in bash, stopping at the first command that fails, and follow it to the folder where it ends."""
    environment = os.environ | {
        "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]),
        "PYTHONPATH": os.pathsep.join(filter(None, [str(Path(__file__).parents[2]), os.environ.get("PYTHONPATH")])),
        "HOME": str(home),
        "NUMBA_CACHE_DIR": str(cache_root().parent),
        "PIP_NO_INDEX": "1",
    }
    last_folder = home / ".last-folder"
    script = f"trap 'pwd > \"{last_folder}\"' EXIT\n{block.text}"
    command = ["bash", "-e", "-o", "pipefail", "-c", script]
    done = subprocess.run(command, env=environment, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    output = f"{place}: exit status {done.returncode}\n{done.stdout}{done.stderr}"
    assert (done.returncode != 0) == (block.note == "fails"), output
    assert "Traceback" not in done.stderr, output
    os.chdir(last_folder.read_text().removesuffix("\n"))


def _check_config(text, place):
    """Check keys and values against the config's models. Lines that all start with one key are alternatives."""
    lines = text.splitlines()
    are_alternatives = len({line.partition(":")[0] for line in lines}) == 1
    for part in lines if are_alternatives else [text]:
        errors = []
        for config in _completions(yaml.safe_load(part), re.findall(r"\blayer: *([\w-]+)", part)):
            try:
                Survey.model_validate(config)
                break
            except ValidationError as error:
                errors.append(str(error))
        else:
            raise AssertionError("\n".join([f"{place} is no part of a valid config", *errors]))


def _completions(part, named_layers):
    """Yield the whole configs that a part could stand for: some sections, a list of layers, or some keys of a layer."""
    table = {"files": "table.fits", "table": {"shape": "circle", "ra": "RA", "dec": "DEC", "radius": "RADIUS"}}
    base = {"name": "example", "layers": [table | {"name": name} for name in dict.fromkeys(named_layers or ["first"])]}
    if isinstance(part, list):
        yield base | {"layers": part}
    else:
        yield base | part
        yield base | {"layers": [part]}
        yield base | {"layers": [{"files": "shapes.txt"} | part]}
