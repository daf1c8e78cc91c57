"""Follow the imports of a user's source file, without running it, to all the code that it depends on."""

import ast
import hashlib
import importlib.machinery
import re
import sys
import sysconfig
from collections.abc import Iterator, Sequence
from pathlib import Path

from manglecore._runtime.version import __version__

_STANDARD_LIBRARY = Path(sysconfig.get_path("stdlib")).resolve()
_PACKAGE = Path(__file__).resolve().parents[1]
_SITE_FOLDERS = ("site-packages", "dist-packages")
# Code that has one of these may import what its import statements do not show.
_DYNAMIC_NAMES = {"sys", "site", "importlib", "imp", "runpy", "pkgutil", "__import__", "exec", "eval"}


class Dependencies:
    """The code that some files need. Modules are looked for along `search_path`, then as Python would."""

    def __init__(self, search_path: Sequence[str]) -> None:
        self.files: dict[Path, str] = {}  # the user's own, each with a hash of its code without comments or layout
        self.versions: dict[str, str] = {}  # of installed packages
        self.may_be_incomplete = False
        self._search_path = list(search_path)
        self._seen: set[str] = set()

    def add_file(self, path: Path) -> None:
        """Add a module's file, and all that it imports."""
        path = path.resolve()
        if path in self.files or self._add_if_installed(path):
            return
        content = path.read_bytes()
        self.files[path] = hashlib.sha256(content).hexdigest()
        try:
            tree = ast.parse(content)
        except (SyntaxError, ValueError):
            return  # a compiled extension, or a file whose import will fail with its own message
        self.files[path] = hashlib.sha256(ast.dump(tree).encode()).hexdigest()
        for node in ast.walk(tree):
            if isinstance(node, ast.Name) and node.id in _DYNAMIC_NAMES:
                self.may_be_incomplete = True
            elif isinstance(node, ast.Import):
                for alias in node.names:
                    self._add_module(alias.name.split("."))
            elif isinstance(node, ast.ImportFrom):
                parts = node.module.split(".") if node.module else []
                for alias in node.names:  # each may be a submodule
                    if node.level:
                        self._add_within(list(path.parents[node.level - 1 : node.level]), [*parts, alias.name])
                    else:
                        self._add_module([*parts, alias.name])

    def _add_module(self, parts: list[str]) -> None:
        top = parts[0]
        self.may_be_incomplete |= top in _DYNAMIC_NAMES
        if ".".join(parts) in self._seen or top in sys.builtin_module_names:
            return
        self._seen.add(".".join(parts))
        spec = importlib.machinery.PathFinder.find_spec(top, self._search_path)
        if spec is None or spec.origin is None:  # an editable installation brings a finder of its own
            found = (finder.find_spec(top, None) for finder in sys.meta_path if hasattr(finder, "find_spec"))
            spec = next((other for other in found if other and other.has_location), spec)
        if spec is None:
            return
        if spec.has_location and spec.origin and Path(spec.origin).is_file():
            self.add_file(Path(spec.origin))
        elif spec.origin is None:  # a namespace package: any folder of that name
            self._add_within([Path(folder, top) for folder in self._search_path], parts[1:])
            return
        self._add_within([Path(folder) for folder in spec.submodule_search_locations or ()], parts[1:])

    def _add_within(self, folders: list[Path], parts: list[str]) -> None:
        """Add the packages and the module that a dotted name passes through, starting in some folders."""
        for part in parts:
            for folder in folders:
                for file in _module_files(folder, part):
                    self.add_file(file)
            folders = [folder / part for folder in folders]

    def _add_if_installed(self, path: Path) -> bool:
        """Record the version of the package that a file belongs to, and say whether it belongs to one."""
        if path.is_relative_to(_PACKAGE):
            self.versions["manglecore"] = __version__
            return True
        site = next((folder for folder in path.parents if folder.name in _SITE_FOLDERS), None)
        if site is None:
            return path.is_relative_to(_STANDARD_LIBRARY)
        top = path.relative_to(site).parts[0].partition(".")[0]
        if top not in self.versions and (version := _installed_version(site, top)):
            self.versions[top] = version
        return top in self.versions


def is_installed(path: Path) -> bool:
    """Say whether a file belongs to Python, to manglecore or to an installed package, and not to the user."""
    path = path.resolve()
    return any(part in _SITE_FOLDERS for part in path.parts) or any(
        map(path.is_relative_to, (_STANDARD_LIBRARY, _PACKAGE))
    )


def module_name(file: Path) -> str:
    """Return the last part of the name under which a file is imported."""
    return file.parent.name if file.stem == "__init__" else file.stem


def _module_files(folder: Path, name: str) -> Iterator[Path]:
    if name == "*":  # a package's `__all__` may list any of its modules
        yield from sorted(folder.glob("*.py"))
        return
    endings = (".py", *importlib.machinery.EXTENSION_SUFFIXES)
    candidates = [folder / name / "__init__.py", *(folder / f"{name}{ending}" for ending in endings)]
    yield from filter(Path.is_file, [folder / "__init__.py", *candidates])


def _installed_version(site: Path, top: str) -> str:
    """Name the distributions that installed a top-level module, or return "" if it was put there by hand."""
    records = sorted(site.glob("*.dist-info/RECORD"))
    # Most distributions are named after their module, which saves reading every record.
    owners = [record for record in records if record.parent.name.lower().startswith(f"{top.lower()}-")]
    listed = re.compile(rf"^{re.escape(top)}[/.]".encode(), re.MULTILINE)
    owners = owners or [record for record in records if listed.search(record.read_bytes())]
    names = [egg.name for egg in site.glob(f"{top}-*.egg-info")]
    for record in owners:
        names.append(record.parent.name)
        # A package installed from a folder or a repository can change and keep its version. Its record has hashes.
        if record.with_name("direct_url.json").exists():
            names.append(hashlib.sha256(record.read_bytes()).hexdigest())
    return " ".join(names)
