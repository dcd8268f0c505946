"""Builds C++ into a shared library and loads it, with the first compiler that works."""

import ctypes
import hashlib
import platform
import warnings
from contextlib import suppress
from importlib import resources
from pathlib import Path

from pyro_sshmc.compiler.cache import Cache, build_folder
from pyro_sshmc.compiler.compilers import Compiler, CompilerFailure, candidates, describe
from pyro_sshmc.compiler.ir import CompilationError
from pyro_sshmc.compiler.progress import doing

_HEADERS = ("runtime.h", "elementary.h", "linalg.h", "sparse.h")
_TRIAL = 'extern "C" int trial() { return 0; }'
_REMEDY = 'pip install "pyro_sshmc[compiler]" (or pip install ziglang) brings one; or install g++ or clang++'


class ToolchainError(CompilationError):
    """No compiler works. The fault is the machine's, and not the model's."""


def _headers() -> str:
    package = resources.files("pyro_sshmc.compiler")
    return "".join((package / name).read_text(encoding="utf-8") for name in _HEADERS)


def _open(path: Path) -> ctypes.CDLL:
    return ctypes.CDLL(str(path))


def _build(compiler: Compiler, code: str, optimisation: int, folder: Path) -> Path:
    *hopeful, options = compiler.option_sets(optimisation)
    name = "ziglang" if compiler.is_zig else Path(compiler.command[0]).name
    stage = f"compiling the model with {name}, for this run and later ones"
    if compiler.is_zig:
        stage += ". Its very first build also makes its runtime library, which on Windows can take minutes"
    with doing(stage):
        for faster in hopeful:
            with suppress(CompilerFailure):
                compiler.build("", _TRIAL, faster, folder).unlink()
                options = faster
                break
        return compiler.build(_headers(), code, options, folder)


def _load(compiler: Compiler, code: str, optimisation: int) -> ctypes.CDLL:
    """The cache's key covers all that decides the machine code, so a hit is never stale."""
    identity = (_headers(), code, compiler, compiler.option_sets(optimisation), platform.libc_ver())
    cache, key = Cache(), hashlib.sha256(repr(identity).encode()).hexdigest()[:40]
    if path := cache.find(key):
        with suppress(OSError):
            return _open(path)
    try:
        with cache.workshop() as folder:
            path = cache.add(key, _build(compiler, code, optimisation, Path(folder)))
        library = _open(path)
        cache.prune(keep=path)
        return library
    except OSError as trouble:
        # The cache may be full, or on a disk that runs no code. If this fails too, the compiler is to blame.
        try:
            with build_folder(None) as folder:
                library = _open(_build(compiler, code, optimisation, Path(folder)))
        except OSError as error:
            raise CompilerFailure(f"its library does not load: {error}") from error
        warnings.warn(
            f"SSHMC cannot use its cache ({trouble}), so it compiles the model in every run. "
            "Set PYRO_SSHMC_CACHE to a folder that you can write to.",
            stacklevel=2,
        )
        return library


def load_library(code: str, optimisation: int) -> ctypes.CDLL:
    """Compile the code after the headers, or find it in the cache.

    Raises:
        ToolchainError: With what each compiler said, if none works.
    """
    failures, tried = [], set()
    for name, command in candidates():
        try:
            compiler = describe(command)
            # One compiler often has several names, as g++ and c++.
            if (identity := (compiler.modified, compiler.command[1:], compiler.macros)) in tried:
                continue
            tried.add(identity)
            library = _load(compiler, code, optimisation)
        except (CompilerFailure, OSError) as failure:
            failures.append(f"{name} failed: {failure}")
            continue
        if failures:
            warnings.warn(
                f"SSHMC compiled the model with {name}, after {'; '.join(failures)}. "
                "Set CXX to the compiler that should come first.",
                stacklevel=2,
            )
        return library
    found = f"works ({'; '.join(failures)})" if failures else "was found"
    raise ToolchainError(f"no C++ compiler {found}. {_REMEDY}")
