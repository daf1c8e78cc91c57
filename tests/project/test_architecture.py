"""The package's layout: imports point one way, and the public names are documented."""

import ast
import graphlib
import inspect
import re
from collections import defaultdict
from pathlib import Path

import pytest

import manglecore as mc
from manglecore._runtime import kernel_cache

PACKAGE = Path(mc.__file__).parent
DOCS = PACKAGE.parent / "docs"
# A module may import from its own line and those below.
ORDER = [
    "__init__ __main__",
    "cli",
    "precompile",
    "pipeline",
    "products",
    "queries",
    "stages",
    "report",
    "operations constructors",
    "mask",
    "storage",
    "weights",
    "config",
    "formats",
    "verify",
    "resolve",
    "healpix",
    "measure",
    "formulas",
    "coordinates",
    "geometry",
    "errors spelling _runtime",
]
# Imports that stand inside a function and point the wrong way, each for a reason.
EXCEPTIONS = {
    ("mask", "report"),  # `Mask.plot`
    ("_runtime.jit", "_runtime.dispatchers"),  # numba is imported on first use
}
TREES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): ast.parse(path.read_text())
    for path in sorted(PACKAGE.rglob("*.py"))
}


def imported_by(tree):
    """Yield the modules of the package that a module imports, anywhere in it."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "imports are absolute"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for name in (prefix + alias.name for alias in node.names):
                if name.startswith("manglecore."):
                    name = name.removeprefix("manglecore.")
                    yield name if name in TREES else name.rpartition(".")[0] or "__init__"


def is_excepted(source, target):
    return any(source == a and f"{target}.".startswith(f"{b}.") for a, b in EXCEPTIONS)


IMPORTS = {(module, other) for module, tree in TREES.items() for other in imported_by(tree)}
RULED_IMPORTS = {pair for pair in IMPORTS if not is_excepted(*pair)}


def test_imports_point_down_the_order():
    level = {name: k for k, names in enumerate(ORDER) for name in names.split()}
    assert {module.split(".")[0] for module in TREES} == set(level)
    assert not {(a, b) for a, b in RULED_IMPORTS if level[b.split(".")[0]] < level[a.split(".")[0]]}


def test_within_each_folder_imports_have_no_cycle():
    """A sub-package counts as one among its folder's modules, so two of them cannot import each other."""
    needs = defaultdict(set)
    for source, target in RULED_IMPORTS:
        a, b = source.split("."), target.split(".")
        depth = next((k for k, (x, y) in enumerate(zip(a, b, strict=False), 1) if x != y), None)
        if depth:
            needs[".".join(a[:depth])].add(".".join(b[:depth]))
    graphlib.TopologicalSorter(needs).prepare()  # raises an error that lists the cycle


def test_every_exception_is_still_needed():
    assert all(any(a == source and target.startswith(b) for source, target in IMPORTS) for a, b in EXCEPTIONS)


def test_every_module_says_what_it_is_for():
    assert not [module for module, tree in TREES.items() if not ast.get_docstring(tree)]


def test_no_two_public_classes_or_constants_share_a_name():
    homes = defaultdict(list)
    for module, tree in TREES.items():
        for node in tree.body:
            if isinstance(node, ast.ClassDef):
                homes[node.name].append(module)
            elif isinstance(node, ast.Assign | ast.AnnAssign) and "TypeVar" not in ast.unparse(node):
                for target in node.targets if isinstance(node, ast.Assign) else [node.target]:
                    for name in re.findall(r"\w+", ast.unparse(target)):
                        homes[name].append(module)
    assert not {name: modules for name, modules in homes.items() if name[0] != "_" and len(set(modules)) > 1}


PUBLIC = {f"mc.{name}": getattr(mc, name) for name in mc.__all__} | {
    f"mask.{name}": getattr(mc.Mask, name) for name in dir(mc.Mask) if not name.startswith("_")
}


@pytest.mark.parametrize("name", [name for name, thing in PUBLIC.items() if not inspect.isclass(thing)])
def test_a_public_name_is_in_the_reference_with_all_its_arguments(name):
    """The reference is the tables of docs/python.md, in whose first column the name stands with its arguments."""
    entries = re.findall(r"^\|([^|\n]*(?:\\\|[^|\n]*)*)\|", (DOCS / "python.md").read_text(), re.MULTILINE)
    entry = " ".join(entry for entry in entries if re.search(rf"\.{name.split('.')[1]}\b", entry))
    assert entry
    assert PUBLIC[name].__doc__
    if inspect.isfunction(PUBLIC[name]):
        arguments = set(inspect.signature(PUBLIC[name]).parameters) - {"self", "threads"}  # said once for all
        assert arguments <= set(re.findall(r"\w+", entry))


@pytest.mark.parametrize("name", [name for name, thing in PUBLIC.items() if inspect.isfunction(thing)])
def test_a_public_function_has_an_example(name):
    assert ">>> " in PUBLIC[name].__doc__


def test_the_kernel_cache_sees_every_import():
    for module, tree in TREES.items():
        source = PACKAGE.joinpath(*module.split(".")).with_suffix(".py").read_text()
        at_top = ast.Module([node for node in tree.body if isinstance(node, ast.Import | ast.ImportFrom)], [])
        seen = {name.removeprefix("manglecore.") for name in kernel_cache.imported_names(source)}
        assert set(imported_by(at_top)) <= seen, module
        is_below_the_fronts = module.endswith(".__init__") and not module.startswith("cli.")
        assert not is_below_the_fronts or len(tree.body) == 1, f"the cache does not look into {module}"
