"""A logger plugin for Snakemake that shows a build's progress on the terminal, a line for each rule."""

import logging
import sys
from collections import Counter
from pathlib import Path
from typing import Any, ClassVar

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TextColumn, TimeElapsedColumn
from snakemake_interface_logger_plugins.base import LogHandlerBase
from snakemake_interface_logger_plugins.common import LogEvent, logger_plugin_module_prefix
from snakemake_interface_logger_plugins.registry import LoggerPluginRegistry

from manglecore.pipeline.files.plan import Plan

_SHARD_RULES = ("balkanize", "weight", "unify", "verify")
_UNSHOWN_RULES = ("publish_file", "publish_folder", "publish_report", "finish")  # they take no time


def register(results: Path) -> str:
    """Make this module a plugin of the running process, for a build in a results folder. Return its name."""
    LogHandler.results = results
    LoggerPluginRegistry().register_plugin(f"{logger_plugin_module_prefix}manglecore", sys.modules[__name__])
    return "manglecore"


class LogHandler(LogHandlerBase):
    """Takes the place of Snakemake's text on the terminal. That still goes to its log file."""

    results: ClassVar[Path]
    writes_to_stream = has_filter = has_formatter = True
    writes_to_file = needs_rulegraph = False

    def __post_init__(self) -> None:
        columns = TextColumn("{task.description}"), BarColumn(20), TextColumn("{task.fields[count]}")
        console = Console(stderr=True)
        self._bars = Progress(*columns, TimeElapsedColumn(), console=console, refresh_per_second=4)
        self._lines: dict[str, TaskID] = {}
        self._rules: dict[int, str] = {}  # of the jobs that have started, by their ids
        self._expected, self._finished = Counter[str](), Counter[str]()

    def emit(self, record: logging.LogRecord) -> None:
        fields: dict[str, Any] = vars(record)
        event = fields.get("event")
        if event == LogEvent.RUN_INFO:
            self._expected.update(fields.get("stats", {}))
        elif event == LogEvent.JOB_INFO and fields["log"] and fields["rule_name"] not in _UNSHOWN_RULES:
            self._start(fields["jobid"], fields["rule_name"])
        elif event == LogEvent.JOB_FINISHED and fields["job_id"] in self._rules:
            self._finished[self._rules[fields["job_id"]]] += 1
            self._show(self._rules[fields["job_id"]])
        elif event == LogEvent.ERROR and not self._rules:  # once jobs run, their own logs say why they failed
            self._bars.console.print(record.getMessage(), markup=False, highlight=False)

    def _start(self, job: int, rule: str) -> None:
        self._rules[job] = rule
        if rule not in self._lines:
            if rule in _SHARD_RULES:  # Snakemake counted its jobs before the shards were known
                self._expected[rule] = Plan.read(self.results / "work" / "plan.json").missing(rule)
            self._bars.start()
            self._lines[rule] = self._bars.add_task(rule, count="")
        self._show(rule)

    def _show(self, rule: str) -> None:
        done = self._finished[rule]
        total = max(self._expected[rule], sum(started == rule for started in self._rules.values()))
        unit = "shard" if rule in _SHARD_RULES else "job"
        count = f"{done} of {total} {unit}{'s' * (total > 1)}" if total > 1 or rule in _SHARD_RULES else ""
        self._bars.update(self._lines[rule], completed=done, total=total, count=count)

    def close(self) -> None:
        if self._lines:
            self._bars.stop()
        super().close()
