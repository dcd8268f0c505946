"""Builds C++ into a shared library, through a cache on disk that processes may share."""

import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
import warnings
from importlib import resources
from pathlib import Path

import torch

from pyro_sshmc.compiler.ir import CompilationError

# NaN and infinity mark divergences, so -ffast-math is out. These let sums and selections vectorise.
_FLAGS = "-std=c++17 -shared -fPIC -w -fno-math-errno -fno-trapping-math -fno-signed-zeros -fassociative-math -fwrapv"
# The first three passes rearrange sums and choices until their loop stays scalar. The last makes loads
# conditional, and g++ 12 gives wrong values for some vectors of those.
_GCC_FLAGS = "-fno-thread-jumps -fno-tree-reassoc -fno-tree-pre -fno-tree-sink"
_VECTOR_FLAGS = {
    "AVX2": "-mavx2 -mfma",
    "AVX512": "-mavx2 -mfma -mavx512f -mavx512dq -mavx512vl -mavx512bw",
}
_HEADERS = ("runtime.h", "elementary.h", "linalg.h", "sparse.h")
_DIGEST_BYTES = hashlib.sha256().digest_size


def cache_directory() -> Path:
    if chosen := os.environ.get("PYRO_SSHMC_CACHE"):
        return Path(chosen).absolute()
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")).absolute() / "pyro_sshmc"


def _compiler() -> list[str]:
    chosen = shlex.split(os.environ.get("CXX", ""))
    for command in [chosen] if chosen else [["g++"], ["clang++"], ["c++"]]:
        if path := shutil.which(command[0]):
            return [path, *command[1:]]
    raise CompilationError("no C++ compiler was found; install g++ or clang++, or name one in CXX")


def _version(compiler: list[str]) -> str:
    return subprocess.run([*compiler, "--version"], capture_output=True, text=True, check=False).stdout


def _options(optimisation: int, version: str) -> list[str]:
    options = (
        f"-O{optimisation} {_FLAGS} {_VECTOR_FLAGS.get(torch.backends.cpu.get_cpu_capability(), '')} -lm"
    )
    if "Free Software Foundation" in version:
        options += f" {_GCC_FLAGS}"
    libc, release = platform.libc_ver()
    if (
        libc == "glibc"
        and platform.machine() == "x86_64"
        and tuple(map(int, release.split(".")[:2])) >= (2, 35)
    ):
        options += " -DVECTOR_MATH -lmvec"
    return options.split()


def _build(compiler: list[str], options: list[str], text: str, folder: Path) -> Path:
    """Compile into the folder. The library ends in its own digest, because loading a torn one can crash."""
    source, library = folder / "source.cpp", folder / "library.so"
    source.write_text(text, encoding="utf-8")
    done = subprocess.run(
        [*compiler, source, "-o", library, *options], capture_output=True, text=True, check=False
    )
    if done.returncode or not library.exists():
        raise CompilationError(f"{compiler[0]} failed: {done.stderr.strip()[:500]}")
    content = library.read_bytes()
    library.write_bytes(content + hashlib.sha256(content).digest())
    return library


def _is_whole(path: Path) -> bool:
    content = path.read_bytes()
    return hashlib.sha256(content[:-_DIGEST_BYTES]).digest() == content[-_DIGEST_BYTES:]


def load_library(code: str, optimisation: int) -> ctypes.CDLL:
    """The cache's key covers all that decides the machine code, so a hit is never stale."""
    package = resources.files("pyro_sshmc.compiler")
    text = "".join((package / name).read_text(encoding="utf-8") for name in _HEADERS) + code
    compiler = _compiler()
    version = _version(compiler)
    options = _options(optimisation, version)
    identity = (
        text,
        compiler,
        version,
        os.stat(compiler[0]).st_mtime_ns,
        options,
        platform.machine(),
        platform.libc_ver(),
    )
    cache = cache_directory()
    path = cache / f"{hashlib.sha256(repr(identity).encode()).hexdigest()[:40]}.so"
    try:
        if path.exists():
            if _is_whole(path):
                return ctypes.CDLL(str(path))
            warnings.warn(f"The compiled model {path} is corrupt, so SSHMC compiles it again.", stacklevel=2)
        cache.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=cache) as folder:
            _build(compiler, options, text, Path(folder)).replace(path)
        return ctypes.CDLL(str(path))
    except OSError as error:
        with tempfile.TemporaryDirectory() as folder:
            library = ctypes.CDLL(str(_build(compiler, options, text, Path(folder))))
        warnings.warn(
            f"SSHMC cannot use its cache ({error}), so it compiles the model in every run. "
            "Set PYRO_SSHMC_CACHE to a folder that you can write to.",
            stacklevel=2,
        )
        return library
