# Build a survey's mask: snakemake --cores N [--configfile survey.yaml]
#
# results/<name>/                       the products, which `publish` replaces as one set
# results/<name>/work/<rule>/<key>/     intermediates, named by a hash of all that they were made from
# results/<name>/logs/                  a log for each job, and timings.tsv
#
# As a name fixes its content, time stamps say nothing, and inputs are marked ancient().

import re
from pathlib import Path

from snakemake.utils import min_version

from manglecore.pipeline import resources as needs
from manglecore.pipeline.driver import Driver
from manglecore.pipeline.recipe import NOTES
from manglecore._runtime.progress import COMPILING

min_version("9.0")

driver = Driver(workflow, Path(workflow.basedir, "config", "config.yaml"))
recipe = driver.recipe
survey = recipe.config
settings = survey.model_dump()


rule all:
    input:
        driver.published,
    localrule: True


include: "workflow/rules/common.smk"
include: "workflow/rules/layers.smk"
include: "workflow/rules/shards.smk"
include: "workflow/rules/mask.smk"
include: "workflow/rules/products.smk"
include: "workflow/rules/publish.smk"


onstart:
    driver.start()


onerror:
    driver.fail()
