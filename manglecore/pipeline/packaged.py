"""Where the Snakefile, its profiles and the demo are: inside an installed package, or beside it in a checkout."""

from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
WORKFLOW = _PACKAGE / "_workflow" if (_PACKAGE / "_workflow").is_dir() else _PACKAGE.parent

# `manglecore run` names the config by this key, as `--configfile` would have Snakemake read it first, as UTF-8 only.
SURVEY_KEY = "manglecore_survey"
