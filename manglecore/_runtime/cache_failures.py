"""Tell the user why the cache of kernels did not work. A failure costs only time, so it stops nothing."""

import logging

_log = logging.getLogger("manglecore.cache")
_reported: set[str] = set()


def report_failure(consequence: str, error: BaseException) -> None:
    """Log a line for the first failure of each kind in a process and, at the level DEBUG, every traceback."""
    _log.debug(consequence, exc_info=error)
    if consequence not in _reported:
        _reported.add(consequence)
        _log.warning("warning: manglecore %s (%s: %s)", consequence, type(error).__name__, error)
