"""The errors that a user can mend. Commands print them without a traceback."""

from os import PathLike

_LONGEST_CAUSE = 2000  # characters. A cause may quote a damaged file


class MangleError(ValueError):
    """Bad input, a bad setting or a failed check. The message names the cause."""


class InputError(MangleError):
    """An error in a file, shown as `path:line: cause`."""

    def __init__(self, path: str | PathLike[str], line: int | None, cause: str) -> None:
        super().__init__(path, line, cause)
        self.path, self.line, self.cause = path, line, cause

    def __str__(self) -> str:
        place = f"{self.path}:{self.line}" if self.line else f"{self.path}"
        half = _LONGEST_CAUSE // 2
        cause = self.cause if len(self.cause) <= _LONGEST_CAUSE else f"{self.cause[:half]} ... {self.cause[-half:]}"
        return f"{place}: {cause}"


class MangleWarning(UserWarning):
    """Input that was accepted but may not be what its author meant."""
