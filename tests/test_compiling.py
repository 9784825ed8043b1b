"""Machine code is made once, kept safely, and loaded without its compiler."""

import importlib
import math
import os
import pkgutil
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import filelock
import pytest
from support import cli, simulate

import netquant
from netquant.jit import code_cache
from netquant.jit.arena import Arena
from netquant.jit.kernels import Method, kernel, method
from netquant.jit.records import STATELESS, layout


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(code_cache, "cache_folder", lambda: tmp_path)
    return tmp_path


def fetch(make):
    return code_cache.fetch("piece", make)


def python(script):
    finished = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr
    return finished.stdout.split()


@pytest.mark.skipif(sys.platform != "linux" or code_cache.PUBLIC_NUMBA, reason="Numba provides C functions there")
def test_a_later_run_needs_no_numba_and_is_the_same():
    first = simulate().summary["cost"]
    script = (
        "import sys; sys.modules['numba'] = None; import netquant\n"
        "print(netquant.run('paper', {'run.engine': 'inline', 'run.advice': False}).summary['cost'])"
    )
    assert python(script) == python(script.replace("sys.modules['numba'] = None;", "")) == [repr(first)]


def test_cached_code_that_needs_numbas_own_functions_gets_them():
    Path("own_kind.py").write_text(
        "import math\n"
        "from netquant.jit.addresses import method_at\n"
        "from netquant.jit.kernels import method\n"
        "from netquant.jit.records import STATELESS\n"
        "@method(STATELESS, STATELESS)\n"
        "def exponent(_state, _port, number):\n"
        "    return math.frexp(float(number))[1]\n"
    )
    script = "from own_kind import *; print(method_at(exponent.address)(0, 0, 40), *exponent.compiled.code.needs)"
    assert python(script) == python(script) == ["6", "numba_frexp"]


def test_an_edited_method_is_compiled_anew(folder, monkeypatch):
    monkeypatch.syspath_prepend(folder)
    for answer in (1, 22):
        Path("edited.py").write_text(f"def tell(_state, _port, _argument):\n    return {answer}\n")
        importlib.invalidate_caches()
        tell, arena = importlib.reload(importlib.import_module("edited")).tell, Arena()
        record = arena.record(STATELESS)
        assert arena.call(arena.handler(method(STATELESS, STATELESS)(tell), record), record, 0) == answer


def test_a_method_is_compiled_anew_only_if_something_that_it_uses_has_changed():
    def name(docstring="Add.", step=1, term="STEP", fields="a='i8'"):
        source = (
            f"STEP, OTHER = {step}, layout({fields})\n"
            f"@kernel\ndef add(number):\n    '{docstring}'\n    return number + {term}\n"
            "def tell(_state, _port, address):\n    return add(record_at(address, OTHER).a)\n"
        )
        exec(source, names := {"kernel": kernel, "layout": layout, "__name__": "edited"})
        return method(STATELESS, STATELESS)(names["tell"]).name

    assert name() == name(docstring="Add a step.")
    assert len({name(), name(step=2), name(term="2 * STEP"), name(fields="b='i8', a='i8'")}) == 4


def test_one_function_can_serve_two_layouts():
    def tell(state, _port, _argument):
        return state.b

    arena = Arena()
    for own in (layout(a="i8", b="i8"), layout(b="i8", a="i8")):
        record = arena.record(own, a=1, b=2)
        assert arena.call(arena.handler(method(own, STATELESS)(tell), record), record, 0) == 2


def test_those_who_want_the_same_wait_for_the_first(folder):
    makers, together = [], threading.Barrier(4)

    def want(number):
        together.wait()
        return fetch(lambda: makers.append(number) or threading.Event().wait(0.2) or f"made by {number}")

    with ThreadPoolExecutor(4) as pool:
        found = set(pool.map(want, range(4)))
    assert len(makers) == 1 and found == {f"made by {makers[0]}"}


def test_nobody_waits_for_ever_for_a_frozen_process(folder, monkeypatch):
    monkeypatch.setattr(code_cache, "_LOCK_TIMEOUT_SECONDS", 0.1)
    fetch(lambda: "first")
    (path,) = folder.glob("*.code")
    path.unlink()
    with filelock.FileLock(path.with_suffix(".lock")):
        assert fetch(lambda: "second") == "second"


def test_the_folder_may_be_deleted_at_any_time(folder):
    shutil.rmtree(folder)
    assert fetch(lambda: "made") == "made"


def test_a_damaged_cache_is_made_anew_and_compiling_is_not_announced_again():
    simulate({"run.duration": 1}, "zhang")
    folder = code_cache.cache_folder()
    shutil.copytree(folder, own := Path("cache", folder.name), ignore=shutil.ignore_patterns("*.lock", "*.sized*"))
    (cut,), (changed,) = own.glob("*.run_until-????????.code"), own.glob("*.link._enter-????????.code")
    cut.write_bytes(cut.read_bytes()[:20])
    changed.write_bytes(damaged := changed.read_bytes()[:-600] + bytes(200) + changed.read_bytes()[-400:])
    variables = os.environ | {"NUMBA_CACHE_DIR": str(own.parent.absolute())}
    finished = cli("run", "zhang", "--set", "run.engine=inline", "--no-plots", env=variables)
    assert finished.returncode == 0 and "Compiling" not in finished.stderr, finished.stderr
    assert cut.stat().st_size > 20 and changed.read_bytes() != damaged


@pytest.mark.skipif(code_cache.PUBLIC_NUMBA, reason="reference counts call Numba")
def test_no_method_can_raise_or_allocate():
    for module in pkgutil.walk_packages(netquant.__path__, "netquant."):
        if "@method(" in Path(module.module_finder.find_spec(module.name).origin).read_text(encoding="utf-8"):
            for own in vars(importlib.import_module(module.name)).values():
                needs = own.compiled.code.needs if isinstance(own, Method) else ()
                assert [name for name in needs if not hasattr(math, name)] == [], own.name
