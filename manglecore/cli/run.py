"""`manglecore run`: start Snakemake on the packaged workflow."""

import argparse
import json
import os
from pathlib import Path

from manglecore.pipeline.packaged import SURVEY_KEY, WORKFLOW

_EPILOG = """Other flags go to Snakemake, after the config: --dry-run, --quiet, --keep-going, --directory DIR and so on.

example:
  manglecore run survey.yaml --cores 4
  manglecore run survey.yaml --config 'harmonics={lmax: 500}'
  manglecore run survey.yaml --profile slurm"""


def main(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="manglecore run",
        usage="%(prog)s CONFIG [--cores N] [Snakemake's flags]",
        description="Build a survey's mask and products in ./results/<name>/, redoing only what has changed.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("survey", metavar="CONFIG", help="the survey's YAML file")
    parser.add_argument("-c", "--cores", metavar="N", help="cores to use (default: all)")
    parser.add_argument(
        "-C", "--config", nargs="+", action="extend", default=[], metavar="KEY=VALUE", help="change a key"
    )
    parser.add_argument("--profile", metavar="DIR", help="a Snakemake profile; `slurm` is included")
    arguments, others = parser.parse_known_args(argv)

    from snakemake import cli

    flags = ["--snakefile", str(WORKFLOW / "Snakefile"), "--workflow-profile", str(WORKFLOW / "profiles" / "default")]
    profile = arguments.profile
    if profile == "slurm" and cli.get_profile_dir(profile) is None:
        profile = str(WORKFLOW / "profiles" / "slurm")
    if profile:
        flags += ["--profile", profile]
    chooses_executor = profile or os.environ.get("SNAKEMAKE_PROFILE") or any(map(_sets_jobs, others))
    if arguments.cores or not chooses_executor:
        flags += ["--cores", arguments.cores or "all"]
    survey = json.dumps(str(Path(arguments.survey).absolute()), ensure_ascii=False)  # quoted, as it is read as YAML
    _find_cache()
    try:
        cli.main([*others, *flags, "--config", f"{SURVEY_KEY}={survey}", *arguments.config])
    except SystemExit as ending:
        if isinstance(ending.code, int):
            return ending.code
        raise
    return 0


def _sets_jobs(flag: str) -> bool:
    return flag.startswith(("-j", "--jobs", "--executor")) or flag == "-e"


def _find_cache() -> None:
    """Give Snakemake a cache in the working directory if the home directory cannot hold one."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")).absolute()
    if not os.access(next(folder for folder in (cache, *cache.parents) if os.path.exists(folder)), os.W_OK):
        os.environ["XDG_CACHE_HOME"] = str(Path(".snakemake", "cache").absolute())
