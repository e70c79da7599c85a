"""No state of the cache of machine code fails a run."""

import errno
import fcntl
import importlib.util
import os
import subprocess
import sys
from pathlib import Path

import numba
import pytest

from ctebd import compiling

SOURCE = """
from ctebd.compiling import jit

@jit(notice="compiling")
def double(x):
    return 2 * x
"""


@pytest.fixture
def package(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "user"))
    folder = tmp_path / "package"
    folder.mkdir()
    (folder / "doubling.py").write_text(SOURCE)
    return folder


def imported(package):
    """The function as a new process would find it."""
    compiling._sources_digest.cache_clear()
    spec = importlib.util.spec_from_file_location("doubling", package / "doubling.py")
    sys.modules["doubling"] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module.double


def compiles(package):
    double = imported(package)
    assert double(21) == 42
    return bool(double.stats.cache_misses)


def started(package, **environment):
    command = [sys.executable, "-c", "from doubling import double; assert double(21) == 42"]
    return subprocess.Popen(command, cwd=package, env=os.environ | environment, stderr=subprocess.PIPE, text=True)


def failing(number):
    def fail(*_):
        raise OSError(number, os.strerror(number))

    return fail


def test_code_is_compiled_once_for_each_type(package, capsys):
    assert [compiles(package), compiles(package)] == [True, False]
    assert capsys.readouterr().err == "compiling\n"
    assert imported(package)(0.25) == 0.5


def test_a_change_to_a_module_beside_it_compiles_again(package):
    compiles(package)
    (package / "constants.py").write_text("TWO = 2")
    assert [compiles(package), compiles(package)] == [True, False]
    assert len(list(package.rglob("*.code"))) == 1


@pytest.mark.parametrize(
    "damage", [lambda _: b"", lambda code: code[:-100], lambda code: code[:999] + bytes(64) + code[1063:]]
)
def test_a_damaged_cache_is_rebuilt(package, damage):
    compiles(package)
    (path,) = package.rglob("*.code")
    path.write_bytes(damage(path.read_bytes()))
    assert [compiles(package), compiles(package)] == [True, False]


def test_an_install_that_cannot_be_written_uses_the_folder_of_the_user(package, tmp_path):
    (package / "__pycache__").touch()  # a file in the way also stops root
    assert [compiles(package), compiles(package)] == [True, False]
    assert list((tmp_path / "user").rglob("*.code"))


def test_with_nowhere_to_write_it_still_runs(package, tmp_path):
    (package / "__pycache__").touch()
    (tmp_path / "user").touch()
    assert [compiles(package), compiles(package)] == [True, True]


def test_a_full_quota_leaves_no_part_of_a_file(package, tmp_path, monkeypatch):
    def write_some(path, content):
        path.write_text("some")
        failing(errno.EDQUOT)()

    monkeypatch.setattr(Path, "write_bytes", write_some)
    assert compiles(package)
    assert not [*tmp_path.rglob("*.code"), *tmp_path.rglob("*.tmp")]


def test_a_file_system_without_locks_still_caches(package, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", failing(errno.ENOSYS))
    assert [compiles(package), compiles(package)] == [True, False]


def test_a_system_without_fcntl_still_caches(package):
    code = "import sys; sys.modules['fcntl'] = None; from doubling import double; assert double(21) == 42"
    runs = [subprocess.run([sys.executable, "-c", code], cwd=package, capture_output=True, text=True) for _ in range(2)]
    assert [(run.returncode, run.stderr) for run in runs] == [(0, "compiling\n"), (0, "")]


def test_loading_takes_no_lock(package, monkeypatch):
    compiles(package)
    monkeypatch.setattr(fcntl, "flock", lambda *_: pytest.fail("it asked for a lock"))
    assert not compiles(package)


def test_a_holder_that_never_finishes_is_not_waited_for(package, monkeypatch):
    compiles(package)
    next(package.rglob("*.code")).unlink()
    monkeypatch.setattr(compiling, "_PATIENCE", 0.2)
    with next(package.rglob("*.lock")).open() as lock:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        assert compiles(package)


def test_an_error_in_the_function_shows_and_frees_the_lock(package):
    with pytest.raises(numba.TypingError):
        imported(package)(None)
    with next(package.rglob("*.lock")).open() as lock:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)


def test_processes_that_start_together_compile_once_for_each_cpu(package):
    processes = [started(package), started(package), started(package, NUMBA_CPU_NAME="generic")]
    said = [process.communicate()[1] for process in processes]
    assert sorted(said[:2]) == ["", "compiling\n"]
    assert said[2] == "compiling\n"
    assert [process.returncode for process in processes] == [0, 0, 0]
    first, second = package.rglob("*.code")
    codes = first.read_bytes(), second.read_bytes()
    first.write_bytes(codes[1])
    second.write_bytes(codes[0])
    assert compiles(package), "it took the code of another CPU"
