"""Finding a compiler, getting past its faults, the cache, and what a slow build says."""

import os
import shutil
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pyro_sshmc.compiler import cache, compilers, progress
from pyro_sshmc.compiler.toolchain import ToolchainError, load_library

pytestmark = pytest.mark.filterwarnings("error")
needs_gcc = pytest.mark.skipif(
    sys.platform != "linux" or not shutil.which("g++"), reason="the stand-in compilers are scripts around g++"
)


def hide_compilers(monkeypatch):
    monkeypatch.setenv("PATH", "")
    monkeypatch.delenv("CXX", raising=False)
    monkeypatch.setitem(sys.modules, "ziglang", None)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("PYRO_SSHMC_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv("PYRO_SSHMC_CACHE_MB", raising=False)
    return tmp_path / "cache"


@pytest.fixture
def stand_in(tmp_path, monkeypatch):
    """Makes CXX a script that runs a line of shell, and then g++."""

    def install(line="", name="cxx"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_text(f'#!/bin/sh\n{line}\nexec g++ "$@"\n')
        path.chmod(0o755)
        monkeypatch.setenv("CXX", str(path))
        return path

    return install


def answer(expression=7):
    return load_library(f'extern "C" int answer() {{ return {expression}; }}', 1).answer()


@pytest.mark.parametrize("name", ["g++", "clang++", "ziglang"])
def test_a_load_stays_after_its_store(name, monkeypatch):
    """The loop has the form that the generator writes. With its default options, LLVM gets it wrong."""
    if name == "ziglang":
        pytest.importorskip("ziglang")
        monkeypatch.setenv("PATH", "")
        monkeypatch.delenv("CXX", raising=False)
    elif shutil.which(name):
        monkeypatch.setenv("CXX", name)
    else:
        pytest.skip(f"{name} is not installed")
    code = """extern "C" void f(const double* x, double* kept, double* out) {
      INDEPENDENT for (i64 i = 0; i < 16; ++i) for (i64 j = 0; j < 4; ++j) {
        kept[i * 4 + j] = x[i * 4 + j] * 2 + 1;
        out[i * 8 + j] = kept[i * 4 + j];
        out[i * 8 + j + 4] = kept[i * 4 + j] * 3;
      }
    }"""
    x, kept, out = np.arange(64.0).reshape(16, 4), np.zeros((16, 4)), np.zeros((16, 8))
    load_library(code, 3).f(x.ctypes, kept.ctypes, out.ctypes)
    np.testing.assert_array_equal(out, np.hstack([2 * x + 1, 6 * x + 3]))


def test_no_compiler_is_an_error_that_gives_the_command(monkeypatch):
    hide_compilers(monkeypatch)
    with pytest.raises(
        ToolchainError, match=r'no C\+\+ compiler was found. pip install "pyro_sshmc\[compiler\]"'
    ):
        answer()


@needs_gcc
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("echo 'no developer tools' >&2; exit 1", "no developer tools"),
        (r"""case "$*" in *-shared*) printf 'ld: \377 is full' >&2; exit 1;; esac""", "ld: . is full"),
        ("kill -9 $$", "killed by signal 9"),
        ("exit 0", "it is neither GCC nor clang"),
        ('case "$*" in *-shared*) exit 0;; esac', "it wrote no library"),
        ('case "$*" in *-shared*) echo junk > "$3"; exit 0;; esac', "its library does not load"),
    ],
)
def test_a_compiler_that_fails_is_named_and_the_next_is_tried(line, message, stand_in):
    stand_in(line)
    with pytest.warns(UserWarning, match=rf"with \S*g\+\+, after CXX=\S*cxx failed: {message}"):
        assert answer() == 7


@needs_gcc
def test_when_all_fail_each_is_named_once(monkeypatch):
    monkeypatch.setenv("CXX", "no-such-compiler 'unclosed")
    monkeypatch.setattr(compilers, "NAMES", ("g++", "g++"))
    monkeypatch.setitem(sys.modules, "ziglang", None)
    with pytest.raises(ToolchainError, match=r"(?s)no such program; \S*g\+\+ failed: .*undeclared") as caught:
        answer("undeclared")
    assert str(caught.value).count("g++ failed") == 1


@needs_gcc
def test_a_linker_without_libmvec_builds_the_model_once(stand_in, tmp_path):
    log = tmp_path / "built"
    refuse = """case " $* " in *" -lmvec "*) echo 'cannot find -lmvec' >&2; exit 1;; esac"""
    stand_in(f'grep -qs answer "$1" && echo model >> {log}\n{refuse}')
    assert answer() == answer() == 7
    assert log.read_text() == "model\n"


@needs_gcc
@pytest.mark.parametrize(
    ("name", "spelling", "expected"),
    [
        (r"Program Files\bin/cxx", "{}", 0),
        (r"msys64\bin/cxx", "{} -DGIVEN=3", 3),
        (r"Program Files\bin/cxx", '"{}" -DGIVEN=3', 3),
        ("my tools/cxx", r"{0.parent.parent}/my\ tools/cxx -DGIVEN=3", 3),
    ],
)
def test_cxx_may_hold_backslashes_spaces_and_arguments(name, spelling, expected, stand_in, monkeypatch):
    monkeypatch.setenv("CXX", spelling.format(stand_in('set -- -DGIVEN=0 "$@"', name)))
    assert answer("GIVEN") == expected


@needs_gcc
def test_the_cache_holds_the_library_as_the_linker_wrote_it(stand_in, folder, tmp_path):
    stand_in(f'case "$*" in *-shared*) g++ "$@" && cp "$3" {tmp_path}/linked; exit;; esac')
    answer()
    (library,) = folder.iterdir()
    assert library.read_bytes() == (tmp_path / "linked").read_bytes()


def test_two_builds_may_fill_the_cache_at_once(folder):
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(answer, [7, 7])) == [7, 7]
    assert len({path.name[:40] for path in folder.iterdir()}) == 1


def test_the_least_recently_used_model_goes(folder, monkeypatch):
    answer(1)
    (first,) = folder.iterdir()
    answer(2)
    (second,) = set(folder.iterdir()) - {first}
    os.utime(first, (0, 0))
    os.utime(second, (9, 9))
    monkeypatch.setenv("PYRO_SSHMC_CACHE_MB", str(2.5 * first.stat().st_size / 1e6))
    assert [answer(1), answer(3)] == [1, 3]
    assert first.exists() and not second.exists() and len(list(folder.iterdir())) == 2


@given(st.lists(st.integers(1, 50), min_size=1, max_size=8), st.integers(0, 200))
def test_pruning_keeps_as_many_of_the_newest_as_fit(tmp_path_factory, sizes, limit):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYRO_SSHMC_CACHE", str(folder := tmp_path_factory.mktemp("cache")))
        patch.setenv("PYRO_SSHMC_CACHE_MB", str((limit + 0.5) / 1e6))
        paths = [folder / f"{age:040x}{'-' + '0' * 16 if age % 2 else ''}.so" for age in range(len(sizes))]
        for age, (path, size) in enumerate(zip(paths, sizes, strict=True)):
            path.write_bytes(bytes(size))
            os.utime(path, (99 - age, 99 - age))
        cache.Cache().prune(keep=paths[0])
    assert sorted(folder.iterdir()) == paths[: max(1, (np.cumsum(sizes) <= limit).sum())]


def test_pruning_spares_the_users_files_and_builds_under_way(folder, monkeypatch):
    spared = [folder / name for name in ("libmine.so", "notes", "pyro_sshmc-build-running")]
    killed = folder / "pyro_sshmc-build-killed"
    for path in (*spared[1:], killed):
        path.mkdir(parents=True)
    spared[0].write_bytes(b"mine")
    for path in (*spared[:2], killed):
        os.utime(path, (0, 0))
    monkeypatch.setenv("PYRO_SSHMC_CACHE_MB", "0")
    assert answer() == 7
    assert all(path.exists() for path in spared) and not killed.exists()


@pytest.mark.parametrize("text", ["2 GB", "-1"])
def test_a_size_that_is_no_number_of_megabytes(text, monkeypatch):
    monkeypatch.setenv("PYRO_SSHMC_CACHE_MB", text)
    with pytest.warns(UserWarning, match=f"PYRO_SSHMC_CACHE_MB is '{text}'.*500 MB"):
        assert answer() == 7


def test_only_slow_work_says_what_it_is_doing(monkeypatch, caplog):
    threads = threading.active_count()

    monkeypatch.setattr(progress, "PATIENCE", 1e4)
    answer(1)
    assert not caplog.messages
    monkeypatch.setattr(progress, "PATIENCE", 0.002)
    with progress.doing("recording the model"):
        for _ in range(10_000):
            if caplog.messages:
                break
            time.sleep(0.001)
        answer(2)
    first, second = caplog.messages
    assert first == "SSHMC is recording the model." and second.startswith("SSHMC is compiling the model with")
    assert threading.active_count() <= threads
