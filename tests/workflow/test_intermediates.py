"""Names, stored files and publishing: the parts of the workflow that need no Snakemake."""

import errno
import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

from manglecore.config.load import load
from manglecore.errors import InputError
from manglecore.pipeline import digests, recipe, resources, results, store
from manglecore.weights.user_function import load_function, watch_reads
from tests.support.workflows import Survey, execute


def keys(survey):
    return recipe.Recipe(load(survey.config), []).keys


def changed_keys(before, after):
    return {rule for rule in before if before[rule] != after[rule]}


@pytest.fixture
def survey(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Survey.patches(tmp_path, weight={"function": "weights.py:completeness"})


def test_a_changed_library_reuses_nothing(survey, monkeypatch):
    before = keys(survey)
    monkeypatch.setattr(recipe, "code_key", lambda: "edited")
    # The other rules' folders are named by the mask as well, whose key follows from that of `merge`.
    assert changed_keys(before, keys(survey)) >= {"ingest", "plan", "balkanize", "weight", "unify", "merge", "report"}


@pytest.mark.parametrize("module", ["geometry/caps.py", "geometry/new/deeper/still.py"])
def test_any_edit_to_the_library_changes_its_key(tmp_path, module):
    shutil.copytree(Path(digests.__file__).parents[1], tmp_path / "manglecore", ignore=shutil.ignore_patterns("__py*"))
    command = [sys.executable, "-c", "from manglecore.pipeline.digests import code_key; print(code_key())"]
    assert execute(command, tmp_path).output.strip() == digests.code_key()
    (tmp_path / "manglecore" / module).parent.mkdir(parents=True, exist_ok=True)
    with (tmp_path / "manglecore" / module).open("a") as file:
        file.write("EDITED = 1\n")
    assert execute(command, tmp_path).output.strip() != digests.code_key()


def test_an_edit_to_a_kernels_callee_compiles_it_again(tmp_path):
    package = tmp_path / "manglecore"
    shutil.copytree(Path(digests.__file__).parents[1], package, ignore=shutil.ignore_patterns("__py*"))
    caller = "from manglecore.callee import (\n    value,\n)\n@kernel\ndef ask():\n    return value()\n"
    (package / "caller.py").write_text(f"from manglecore._runtime.jit import kernel\n{caller}")
    for value in ("1", "22"):
        callee = f"from manglecore._runtime.jit import inner\n@inner\ndef value():\n    return {value}\n"
        (package / "callee.py").write_text(callee)
        command = [sys.executable, "-c", "from manglecore.caller import ask; print(ask())"]
        assert execute(command, tmp_path).output.split()[-1] == value


def test_an_edit_to_a_module_beside_the_weight_function_reruns_from_weight(survey):
    survey.write("weights.py", "from depth import completeness\n")
    survey.write("depth.py", "def completeness(ra, dec):\n    return ra\n")
    before = keys(survey)
    survey.write("depth.py", "def completeness(ra, dec):\n    return dec\n")
    assert changed_keys(before, keys(survey)) == {"weight", "unify", "merge", "harmonize_part", "report"}


def test_a_weight_functions_data_files_are_seen(tmp_path):
    np.save(tmp_path / "depth.npy", [1.0])
    code = "import numpy as np\ndef f(ra, dec):\n    open('log.txt', 'w').close()\n    return np.load('depth.npy')\n"
    (tmp_path / "w.py").write_text(code)
    opened = watch_reads()
    load_function("w.py:f", tmp_path)(0, 0)
    (tmp_path / "log.txt").read_text()
    assert opened == {tmp_path / "depth.npy"}


def test_a_large_file_is_hashed_again_if_edited_with_its_time_set_back(tmp_path, monkeypatch):
    monkeypatch.setattr(digests, "_SETTLED_NS", -(10**9))
    path, memory = tmp_path / "stars", tmp_path / "work" / "hashes.json"
    path.write_bytes(b"a" * digests.LARGE_FILE)
    first, stamps = digests.hash_files([path], memory)
    assert memory.exists()
    status = path.stat()
    while path.stat().st_ctime_ns == status.st_ctime_ns:
        path.write_bytes(b"b" * digests.LARGE_FILE)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert digests.hash_files([path], memory)[0] != first
    with pytest.raises(InputError, match="changed during the build"):
        digests.check_unchanged(stamps)


@pytest.mark.parametrize("fault", ["flipped", "cut", "version"])
def test_an_unusable_intermediate_is_refused_and_deleted(tmp_path, monkeypatch, fault):
    path = tmp_path / "a.npz"
    with monkeypatch.context() as patch:
        patch.setattr(store, "FORMAT_VERSION", 0 if fault == "version" else store.FORMAT_VERSION)
        store.save(path, {"a": np.zeros(1000)})
    content = path.read_bytes()
    path.write_bytes({"flipped": content[:4000] + b"x" + content[4001:], "cut": content[:4000]}.get(fault, content))
    with pytest.raises(InputError, match="run the build again"):
        store.load(path)
    assert not path.exists()


def publish(folder, **products):
    staged = folder / "work" / "staged"
    staged.mkdir(parents=True, exist_ok=True)
    for name, text in products.items():
        (staged / name).write_text(text)
    results.publish([str(staged / name) for name in products], folder, "key", [], str(folder / "work" / "published"))


def published(folder):
    return {path.name: path.read_text() for path in folder.iterdir() if path.is_file()}


@pytest.mark.parametrize(
    ("module", "call", "successes"), [(shutil, "copyfile", 1), *((os, "replace", n) for n in range(5))]
)
def test_publishing_that_stops_anywhere_is_flagged_and_then_finished(tmp_path, monkeypatch, module, call, successes):
    old, new = {"mask": "old", "randoms": "old"}, {"harmonics": "new", "mask": "new"}
    publish(tmp_path, **old)
    real, calls = getattr(module, call), iter(range(successes))

    def failing(*arguments):
        if next(calls, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")
        return real(*arguments)

    with monkeypatch.context() as patch, pytest.raises(OSError):
        patch.setattr(module, call, failing)
        publish(tmp_path, **new)
    assert published(tmp_path) in ([old] if call == "copyfile" else [old, new]) or "INCOMPLETE" in published(tmp_path)
    assert results.is_published(tmp_path, "key") == (published(tmp_path) == old)
    publish(tmp_path, mask="last")
    assert published(tmp_path) == {"mask": "last"}


def test_jobs_ask_for_more_with_size_and_on_retry():
    for ask in (resources.megabytes, resources.minutes):
        assert ask("merge", 10**4, 1) < ask("merge", 10**7, 1) == ask("merge", 10**7, 2) / 2
    assert [resources.threads(10**6, 8, jobs) for jobs in (1, 4, 100)] == [8, 2, 1]
