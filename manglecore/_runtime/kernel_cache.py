"""Where compiled kernels are kept. The workflow asks before it has any use for numba."""

import functools
import os
import tempfile
from pathlib import Path


@functools.cache
def cache_root() -> Path:
    """Return the first writable home for compiled kernels."""
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    for folder in (os.environ.get("NUMBA_CACHE_DIR"), Path(__file__).parents[1] / "__pycache__", user_cache):
        if folder:
            root = Path(folder) / "manglecore-kernels"
            try:
                root.mkdir(parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=root).close()
            except OSError:
                continue
            return root
    return Path(tempfile.mkdtemp(prefix="manglecore-kernels-"))
