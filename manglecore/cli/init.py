"""`manglecore init`: write the demo survey, to start from."""

import argparse
import shlex
from pathlib import Path

from manglecore._runtime.files import replacing
from manglecore.errors import MangleError
from manglecore.pipeline.packaged import WORKFLOW


def main(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="manglecore init",
        description="Write a commented survey.yaml and its small input files. No file is overwritten.",
        epilog="example:\n  manglecore init my-survey\n  manglecore run my-survey/survey.yaml",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("folder", metavar="DIR", type=Path, help="where to write them; made if need be")
    folder = parser.parse_args(argv).folder

    sources = [path for path in sorted((WORKFLOW / "config").iterdir()) if path.is_file() and path.suffix != ".md"]
    files = {folder / path.name.replace("config.yaml", "survey.yaml"): path.read_bytes() for path in sources}
    in_the_way = [str(path) for path, content in files.items() if path.exists() and path.read_bytes() != content]
    if in_the_way:
        raise MangleError(f"this would overwrite {', '.join(in_the_way)}; choose another folder")
    folder.mkdir(parents=True, exist_ok=True)
    for path, content in files.items():
        with replacing(path) as scratch:
            scratch.write_bytes(content)
    print(f"Wrote {', '.join(path.name for path in files)} in {folder}. Build the mask with:")
    print(f"  manglecore run {shlex.quote(str(folder / 'survey.yaml'))}")
    return 0
