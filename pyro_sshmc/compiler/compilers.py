"""The C++ compilers of this machine, and the options that each needs for the system that it builds for."""

import importlib.util
import os
import platform
import re
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

import torch

Command = tuple[str, ...]

NAMES = ("g++", "clang++", "c++")
LONGEST_MESSAGE = 500

# NaN and infinity mark divergences, so -ffast-math is out. These let sums and selections vectorise.
_FLAGS = (
    "-std=c++17 -shared -w -fno-math-errno -fno-trapping-math -fno-signed-zeros -fassociative-math -fwrapv"
)
# The first three passes rearrange sums and choices until their loop stays scalar. The last makes loads
# conditional, and g++ 12 gives wrong values for some vectors of those.
_GCC_FLAGS = "-fno-thread-jumps -fno-tree-reassoc -fno-tree-pre -fno-tree-sink"
# Told that a loop's iterations are independent, LLVM also forgets the order within one. It then gathers strided
# loads into a group, ahead of the stores that they should read.
_CLANG_FLAGS = "-mllvm -enable-interleaved-mem-accesses=false"
# Left alone, zig builds for this very processor, with debugging data and checks. `zig cc` has no C++ library.
_ZIG_FLAGS = "-mcpu=baseline -s -fno-sanitize=undefined -fno-exceptions"
_VECTOR_FLAGS = {
    "AVX2": "-mavx2 -mfma",
    "AVX512": "-mavx2 -mfma -mavx512f -mavx512dq -mavx512vl -mavx512bw",
}
_VECTOR_MATH_GLIBC = (2, 35)
"""The first whose libmvec has every function that runtime.h marks."""


class CompilerFailure(Exception):
    """What one compiler said, or why its library does not load."""


def _split(text: str) -> Command:
    """A command line as words. A backslash is an escape in a POSIX shell, but a separator in a Windows path."""
    verbatim = shlex.shlex(text, posix=True)
    verbatim.whitespace_split, verbatim.commenters, verbatim.escape = True, "", ""
    for read in (lambda: [text], lambda: list(verbatim), lambda: shlex.split(text)):
        try:
            program, *arguments = read()
        except ValueError:
            continue
        if path := shutil.which(os.path.expanduser(program)):
            return (path, *arguments)
    return ()


def ziglang() -> Command:
    """The compiler of the ``compiler`` extra, if it is installed. ``zig c++`` would first build a C++ library."""
    spec = importlib.util.find_spec("ziglang")
    path = spec and spec.origin and shutil.which("zig", path=os.path.dirname(spec.origin))
    return (path, "cc") if path else ()


def candidates() -> Iterator[tuple[str, Command]]:
    """Names and commands, best first. The command is empty for a ``CXX`` that names no program."""
    if chosen := os.environ.get("CXX", "").strip():
        yield f"CXX={chosen}", _split(chosen)
    for name in NAMES:
        if path := shutil.which(name):
            yield path, (path,)
    if command := ziglang():
        yield "ziglang", command


def _run(command: Sequence[str | Path], folder: Path) -> str:
    # Otherwise zig keeps a copy of each model for ever.
    environment = {**os.environ, "ZIG_LOCAL_CACHE_DIR": str(folder)}
    try:
        done = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            errors="replace",
            env=environment,
            check=False,
        )
    except OSError as error:
        raise CompilerFailure(str(error)) from error
    if done.returncode:
        ending = (
            f"exit status {done.returncode}"
            if done.returncode > 0
            else f"killed by signal {-done.returncode}"
        )
        message = (done.stderr or done.stdout).replace(f"{folder}{os.sep}", "").strip()
        raise CompilerFailure(message[:LONGEST_MESSAGE] or ending)
    return done.stdout


class Compiler(NamedTuple):
    command: Command
    modified: int
    macros: tuple[tuple[str, str], ...]
    """Those that it defines itself. They say which compiler it is, and for which system it builds."""

    def defines(self, name: str) -> bool:
        return any(macro == name for macro, _ in self.macros)

    @property
    def is_zig(self) -> bool:
        return any(Path(word).stem in ("zig", "ziglang", "python-zig") for word in self.command)

    @property
    def suffix(self) -> str:
        if self.defines("__APPLE__"):
            return ".dylib"
        return ".dll" if self.defines("_WIN32") and not self.defines("__ELF__") else ".so"

    def option_sets(self, optimisation: int) -> list[list[str]]:
        """The fastest first. Whether the linker and the assembler take it shows only in a trial."""
        clang, intel = self.defines("__clang__"), self.defines("__x86_64__")
        common = f"-O{optimisation} {_FLAGS} {_CLANG_FLAGS if clang else _GCC_FLAGS}"
        if self.is_zig:
            common += f" {_ZIG_FLAGS}"
        vectors = _VECTOR_FLAGS.get(torch.backends.cpu.get_cpu_capability(), "") if intel else ""
        if self.suffix != ".dll":
            sets = [f"{common} {vectors} -fPIC -lm"]
            if intel and not clang and self.suffix == ".so" and _glibc() >= _VECTOR_MATH_GLIBC:
                # A conda compiler links against a glibc of its own, which may have no libmvec.
                sets.insert(0, f"{sets[0]} -DVECTOR_MATH -lmvec")
        elif clang:
            sets = [f"{common} {vectors}"]
        else:
            # Python does not look along the PATH for MinGW's own libraries. And g++ spills AVX registers with
            # aligned moves to a stack that Windows does not align; binutils can mend that from 2.38 on.
            sets = [f"{common} -static {vectors} -Wa,-muse-unaligned-vector-move", f"{common} -static"]
        return [each.split() for each in sets]

    def build(self, headers: str, code: str, options: list[str], folder: Path) -> Path:
        """Compile into the folder. The library exports each ``extern "C"`` function of the code."""
        if self.suffix == ".dll":
            code = re.sub(r'extern "C"(?=[^;{]*\)\s*\{)', 'extern "C" __declspec(dllexport)', code)
        source, library = folder / "source.cpp", folder / f"library{self.suffix}"
        source.write_text(headers + code, encoding="utf-8")
        _run([*self.command, source, "-o", library, *options], folder)
        if not library.exists():
            raise CompilerFailure("it wrote no library")
        return library


def _glibc() -> tuple[int, ...]:
    name, release = platform.libc_ver()
    return tuple(map(int, re.findall(r"\d+", release)[:2])) if name == "glibc" else ()


@cache
def _describe(command: Command, modified: int) -> Compiler:
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder) / "empty.cpp"
        source.touch()
        listing = _run([*command, "-dM", "-E", source], Path(folder))
    macros = tuple(sorted(re.findall(r"^#define (\w+) ?(.*)$", listing, re.MULTILINE)))
    compiler = Compiler(command, modified, macros)
    if not (compiler.defines("__GNUC__") or compiler.defines("__clang__")):
        raise CompilerFailure("it is neither GCC nor clang")
    return compiler


def describe(command: Command) -> Compiler:
    """Ask a compiler what it is."""
    if not command:
        raise CompilerFailure("there is no such program")
    return _describe(command, os.stat(command[0]).st_mtime_ns)
