"""`manglecore compile` reaches every kernel."""

import ast
import importlib
import sys
from pathlib import Path

import manglecore
from manglecore._runtime.jit import Compiled
from manglecore.precompile.exercises import EXERCISES
from manglecore.precompile.running import run_exercise
from tests.support.workflows import CHECKOUT, execute

PACKAGE = Path(manglecore.__file__).parent


def names_in_plain_python(node, local=frozenset()):
    """Yield the names that a piece of source uses outside compiled functions, but for local variables."""
    if isinstance(node, ast.FunctionDef):
        if {"kernel", "inner"} & set(map(ast.unparse, node.decorator_list)):
            return
        local |= {name.id for name in ast.walk(node) if isinstance(name, ast.Name) and isinstance(name.ctx, ast.Store)}
    if isinstance(node, ast.Name | ast.Attribute) and ast.unparse(node) not in local:
        yield ast.unparse(node)
    for child in ast.iter_child_nodes(node):
        yield from names_in_plain_python(child, local)


def called_from_python():
    """Return the compiled functions that the package's plain Python refers to."""
    found = set()
    for path in PACKAGE.rglob("[!_]*.py"):
        tree = ast.parse(path.read_text())
        known = dict(vars(importlib.import_module(".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts))))
        for node in ast.walk(tree):  # the imports within functions
            if isinstance(node, ast.ImportFrom) and node.module.startswith("manglecore."):
                module = importlib.import_module(node.module)
                known |= {alias.asname or alias.name: getattr(module, alias.name, None) for alias in node.names}
        for name in names_in_plain_python(tree):
            owner, _, attribute = name.partition(".")
            value = getattr(known.get(owner), "__dict__", {}).get(attribute) if attribute else known.get(owner)
            if isinstance(value, Compiled):
                found.add(value)
    return found


def main():
    for exercise in EXERCISES:
        run_exercise(exercise)
    kernels = called_from_python()
    assert len(kernels) > 90
    missed = [f"{each.__module__}.{each.__name__}" for each in kernels if not each.for_python.signatures]
    sys.exit("no exercise reaches\n" + "\n".join(sorted(missed)) if missed else 0)


def test_the_exercises_call_every_kernel():
    """In a new process, as other tests will have called the kernels in this one."""
    run = execute([sys.executable, "-m", "tests.runtime.test_precompile"], CHECKOUT, check=False)
    assert run.status == 0, run.output


if __name__ == "__main__":
    main()
