"""Generated code for macOS, Windows and Arm, built here by the package's own toolchain. Run by `make systems`.

What qemu or Wine can run is compared with eager torch. Code for macOS can only be linked.
"""

import re
import shlex
import shutil
import struct
import subprocess
from pathlib import Path

import pytest
import torch

from pyro_sshmc import SSHMC, ParallelMCMC, examples
from pyro_sshmc.compiler import CompilationError, compilers, toolchain
from tests.compiler.remote import RemoteLibrary
from tests.compiler.test_loops import closing_over, filtered
from tests.compiler.test_operations import NATIVE, THROUGH_TORCH, compare

pytestmark = pytest.mark.filterwarnings("error:SSHMC")

ZIG = [*(compilers.ziglang() or ["ziglang"]), "-target"]
QEMU = ["qemu-aarch64", "-L", "/usr/aarch64-linux-gnu"]
MINGW = "x86_64-w64-mingw32-g++"
EMULATED = {
    "aarch64-linux-g++": (["aarch64-linux-gnu-g++"], QEMU),
    "aarch64-linux-ziglang": ([*ZIG, "aarch64-linux-gnu"], QEMU),
    "x86_64-windows-g++": ([MINGW], ["wine"]),
    "x86_64-windows-ziglang": ([*ZIG, "x86_64-windows-gnu"], ["wine"]),
}
OPERATIONS = {
    **{
        name: NATIVE[name] for name in ("functions", "gamma", "normal tails", "logistic", "choices", "groups")
    },
    **{name: NATIVE[name] for name in ("many tiny factors", "long recurrences", "likelihoods")},
    **{name: THROUGH_TORCH[name] for name in ("spectrum", "fourier")},
    "scan": closing_over,
    "rolled loop": lambda x: filtered(x, 110),
}


def build_with(command, opener, monkeypatch):
    if not shutil.which(command[0]):
        pytest.skip(f"{command[0]} is not installed")
    monkeypatch.setenv("CXX", shlex.join(command))
    monkeypatch.setattr(toolchain, "candidates", lambda: [next(compilers.candidates())])
    monkeypatch.setattr(toolchain, "_open", opener)


@pytest.fixture(params=EMULATED)
def libraries(request, monkeypatch, tmp_path_factory):
    """Sends every compilation to another system, and lists the libraries that run there."""
    command, emulator = EMULATED[request.param]
    host, opened = tmp_path_factory.getbasetemp() / f"{request.param}.exe", []

    def opener(path):
        opened.append(RemoteLibrary([*emulator, host, path]))
        return opened[-1]

    build_with(command, opener, monkeypatch)
    if not shutil.which(emulator[0]):
        pytest.skip(f"{emulator[0]} is not installed")
    monkeypatch.setenv("WINEDEBUG", "-all")
    if not host.exists():
        # With the library's own options, or zig would spend minutes on a second runtime for Windows.
        compiler = compilers.describe(next(compilers.candidates())[1])
        options = [option for option in compiler.option_sets(1)[0] if option != "-shared"]
        source = Path(__file__).with_name("remote_host.cpp")
        subprocess.run([*command, source, "-o", host, *options], check=True)
    yield opened
    for library in opened:
        library.close()


def test_operations_agree_with_torch(libraries):
    compare(OPERATIONS)
    assert sum(library.calls for library in libraries)


def test_a_chain_finds_the_posterior_of_eight_schools(libraries):
    model, (effect, error), _ = examples.eight_schools()
    mcmc = ParallelMCMC(SSHMC(model, jit_compile=True), 2000, 500, 1, seed=0, disable_progbar=True)
    mcmc.run(effect, error)
    assert mcmc.kernel.compiled and sum(library.calls for library in libraries)

    # By quadrature, with the schools' effects integrated out.
    mu, tau = torch.linspace(-20, 30, 500).double()[:, None], torch.linspace(0.01, 80, 4000).double()
    marginal = torch.distributions.Normal(mu[..., None], (tau[:, None] ** 2 + error**2).sqrt())
    weights = marginal.log_prob(effect).sum(-1) - mu**2 / 50 - (tau**2 / 25).log1p()
    weights = weights.flatten().softmax(0).reshape(weights.shape)
    for name, grid in {"mu": mu, "tau": tau}.items():
        draws = mcmc.get_samples()[name]
        standard_error = draws.std() / mcmc.diagnostics()[name]["n_eff"].sqrt()
        assert abs(draws.mean() - (weights * grid).sum()) < 4 * standard_error


class Linked(CompilationError):
    """Carries the path of a library that nothing here can load."""


def link(command, monkeypatch):
    def opener(path):
        raise Linked(path)

    build_with(command, opener, monkeypatch)
    with pytest.raises(Linked) as caught:
        compare(OPERATIONS)
    return caught.value.args[0]


@pytest.mark.parametrize(("processor", "code"), [("aarch64", 0x100000C), ("x86_64", 0x1000007)])
def test_a_library_for_macos_links_and_ends_in_its_signature(processor, code, monkeypatch):
    path = link([*ZIG, f"{processor}-macos"], monkeypatch)
    content = path.read_bytes()
    magic, kind, _, _, count = struct.unpack_from("<5I", content)
    assert (path.suffix, magic, kind) == (".dylib", 0xFEEDFACF, code) and b"_run\0" in content
    offset, ends = 32, []
    for _ in range(count):
        command, size, start, length = struct.unpack_from("<4I", content, offset)
        ends += [start + length] * (command == 0x1D)  # LC_CODE_SIGNATURE, which only Arm requires.
        offset += size
    assert ends == [len(content)] or (processor == "x86_64" and not ends)


def test_mingw_needs_no_aligned_stack_and_none_of_its_own_libraries(monkeypatch):
    path = link([MINGW], monkeypatch)
    listing = subprocess.check_output([MINGW.replace("g++", "objdump"), "-pd", path], text=True)
    assert not re.search(
        r"\bvmov(ap[sd]|dqa\d*)\s.*%[yz]mm.*\(|\bvmov(ap[sd]|dqa\d*)\s.*\(.*%[yz]mm", listing
    )
    assert "%ymm" in listing or torch.backends.cpu.get_cpu_capability() == "DEFAULT"
    assert not re.search(r"DLL Name: lib", listing)
