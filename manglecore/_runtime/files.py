"""Write files so that they appear whole or not at all."""

import errno
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

PathLike = str | os.PathLike[str]

SCRATCH_PREFIX = ".partial-"
_LONGEST_ENDING = 50  # characters of the target's name kept in the scratch file's: in UTF-8, within 255 bytes


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path with the same ending, which replaces `path` if the block succeeds.

    A file that is replaced keeps its permissions, and one that is read-only is refused before the block runs.
    """
    target = Path(path)
    if target.exists() and not (target.is_file() or target.is_dir()):
        yield target  # a device or a pipe can only be written in place
        return
    target = target.resolve()
    check_writable(path)
    scratch = target.with_name(f"{SCRATCH_PREFIX}{os.getpid()}-{target.name[-_LONGEST_ENDING:]}")
    try:
        yield scratch
        if target.exists():
            shutil.copymode(target, scratch)
        os.replace(scratch, target)
    except OSError as error:
        if error.filename is not None and str(error.filename) == str(scratch):
            error.filename, error.filename2 = os.fspath(path), None  # the user never named the scratch file
        raise
    finally:
        scratch.unlink(missing_ok=True)


def check_writable(path: PathLike) -> None:
    """Raise the `OSError` that would stop `replacing`, so that a command can refuse before its work."""
    target = Path(path).resolve()
    if target.is_dir():
        raise OSError(errno.EISDIR, os.strerror(errno.EISDIR), os.fspath(path))
    if target.exists() and not target.is_file():
        return
    if not target.parent.is_dir():
        raise OSError(errno.ENOENT, f"there is no folder {Path(path).parent}", os.fspath(path))
    if target.exists() and _is_read_only(target):
        raise OSError(errno.EACCES, "the file is read-only, so it is not replaced", os.fspath(path))
    if not os.access(target.parent, os.W_OK | os.X_OK):
        raise OSError(errno.EACCES, f"the folder {target.parent} cannot be written", os.fspath(path))


def _is_read_only(file: Path) -> bool:
    # The system lets root write anything, but a file that nobody may write was protected on purpose.
    return not os.access(file, os.W_OK) or not file.stat().st_mode & 0o222
