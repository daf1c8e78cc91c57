"""`manglecore run`: start Snakemake on the packaged workflow."""

import argparse
import json
import os
import shlex
import sys
from pathlib import Path

from manglecore._runtime.files import check_writable
from manglecore.pipeline.packaged import SURVEY_KEY, WORKFLOW

_EPILOG = """Other flags go to Snakemake, after the config: --dry-run, --keep-going, --directory DIR and so on.
On a terminal, progress is shown in place of Snakemake's own text, which is kept in .snakemake/log/.

example:
  manglecore run survey.yaml --cores 4
  manglecore run survey.yaml --config 'harmonics={lmax: 500}'
  manglecore run survey.yaml --profile slurm"""

_MODES_THAT_BUILD_NOTHING = (
    *("dryrun", "touch", "lint", "dag", "rulegraph", "filegraph", "d3dag", "summary", "detailed_summary", "unlock"),
    *("list_rules", "list_target_rules", "list_changes", "delete_all_output", "delete_temp_output", "report"),
)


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
    parser.add_argument("--verbose", action="store_true", help="show Snakemake's own text, as in a pipe")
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
    sys.executable = shlex.quote(sys.executable)  # Snakemake puts it in shell commands as it stands, spaces and all
    return _run([*others, *flags, "--config", f"{SURVEY_KEY}={survey}", *arguments.config], arguments.verbose)


def _run(flags: list[str], is_verbose: bool) -> int:
    from snakemake import cli

    from manglecore._runtime.progress import COMPILING
    from manglecore.pipeline import ending, results
    from manglecore.pipeline.inputs import Inputs, snakemakes_config, survey_of
    from manglecore.pipeline.product_jobs import product_jobs, products_of
    from manglecore.pipeline.publishing import INCOMPLETE, Results
    from manglecore.precompile.running import has_compiled, note_compiled

    settings = cli.parse_args(flags)[1]
    if any(getattr(settings, mode, None) for mode in _MODES_THAT_BUILD_NOTHING):
        return _snakemake(flags)
    home = Path(settings.directory or ".").absolute()
    files = settings.configfile or []
    survey, warnings = survey_of(snakemakes_config(files, cli.parse_config(settings.config)), files)
    folder = home / results.RESULTS / survey.name
    ending.hold(folder)
    check_writable(folder / INCOMPLETE)

    def products() -> list[tuple[str, str]]:
        return products_of(product_jobs(Inputs(survey, folder / "work"), warnings), folder / "work")

    # Asked for one file, Snakemake may take an old one for current.
    stale = {folder / name for name in Results(folder).out_of_date(products())}
    if forced := [target for target in settings.targets if home / target in stale]:
        flags = [*flags, "--forcerun", *(settings.forcerun or ()), *forced]
    if sys.stderr.isatty() and not (is_verbose or settings.logger or settings.quiet is not None):
        from manglecore.pipeline import progress_logger
        from manglecore.pipeline.job_log import QUIET

        os.environ[QUIET] = "1"
        flags = [*flags, "--logger", progress_logger.register(folder)]
    if not has_compiled():
        print(COMPILING, file=sys.stderr)
    status = _snakemake(flags)
    if status == 0:
        note_compiled()
        print(f"\n{ending.after_success(folder, products())}")
    elif ending.has_started():
        print(f"\n{ending.after_failure(folder)}", file=sys.stderr)
    return status


def _snakemake(flags: list[str]) -> int:
    from snakemake import cli
    from snakemake.exceptions import print_exception

    try:
        parser, settings = cli.parse_args(flags)
        # The limit on the rate of jobs is there to spare a scheduler, and makes every run wait a second at its end.
        is_local = settings.executor in (None, "local") and not settings.profile
        if is_local and not any(flag.startswith("--max-jobs-per") for flag in flags):
            settings.max_jobs_per_timespan = None
        return 0 if cli.args_to_api(settings, parser) else 1
    except Exception as error:
        print_exception(error)
        return 1


def _sets_jobs(flag: str) -> bool:
    return flag.startswith(("-j", "--jobs", "--executor")) or flag == "-e"


def _find_cache() -> None:
    """Give Snakemake a cache in the working directory if the home directory cannot hold one."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")).absolute()
    if not os.access(next(folder for folder in (cache, *cache.parents) if os.path.exists(folder)), os.W_OK):
        os.environ["XDG_CACHE_HOME"] = str(Path(".snakemake", "cache").absolute())
