import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

from pyro_sshmc.extras import require

PACKAGE = Path(__file__).parents[1] / "pyro_sshmc"
GROUND = {"extras", "messages", "tensors", "mixing", "cores"}
GEOMETRY = {"distributions", "compiler", "model", "geometry"}
SAMPLER = GEOMETRY | {"sampler", "sampler.transitions", "sampler.warmup"}
RUNS = SAMPLER | {"diagnostics", "runs", "runs.checkpoints"}
ALLOWED = {
    **dict.fromkeys(GROUND, GROUND),
    "compiler": set(),
    "distributions": GROUND,
    "tables": GROUND,
    "model": GROUND | {"distributions"},
    "geometry.quadratic": {"distributions"},
    "geometry": GROUND | {"model", "distributions", "geometry.quadratic"},
    "sampler.transitions": GROUND | GEOMETRY,
    "sampler.warmup": GROUND | GEOMETRY | {"sampler.transitions"},
    "sampler": GROUND | SAMPLER,
    "stein": GROUND | {"model"},
    "ordinal": GROUND | {"distributions", "tables"},
    "diagnostics": GROUND | SAMPLER | {"stein"},
    "runs.checkpoints": GROUND | SAMPLER,
    "runs": GROUND | RUNS,
    "regression": GROUND | RUNS | {"tables"},
}
SOURCES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    ): path.read_text("utf-8")
    for path in PACKAGE.rglob("*.py")
}


def imports(module):
    names = set()
    for node in ast.walk(ast.parse(SOURCES[module])):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            inner = (f"{node.module}.{alias.name}" for alias in node.names)
            names |= {name if name in SOURCES else node.module for name in inner}
    return names & SOURCES.keys()


def part(module):
    """The folder that holds a module, or the module itself on the ground floor."""
    names = module.split(".")[1:]
    return ".".join(names if len(names) < 2 or PACKAGE.joinpath(*names).is_dir() else names[:-1])


def test_packages_and_their_subfolders_import_one_way():
    for module in SOURCES:
        if part(module) in ALLOWED:
            assert set(map(part, imports(module))) <= ALLOWED[part(module)] | {part(module)}, module
    assert set(map(part, SOURCES)) == {*ALLOWED, "examples", ""}


def test_runners_and_diagnostics_keep_out_of_the_kernel():
    outside = [text for module, text in SOURCES.items() if part(module).startswith(("runs", "diagnostics"))]
    assert outside and not any(re.search(r"kernel\._", text) for text in outside)


def test_modules_form_no_cycle():
    order = graphlib.TopologicalSorter({module: imports(module) for module in SOURCES}).static_order()
    assert set(order) == set(SOURCES)


def test_one_module_touches_private_torch():
    private = re.compile(r"\btorch(\.\w+)*\._(?!_)|from torch[\w.]* import _")
    assert [module for module, text in SOURCES.items() if private.search(text)] == [
        "pyro_sshmc.compiler.tracing"
    ]


def test_importing_loads_no_extra_and_changes_no_setting():
    script = """
import sys, warnings, pyro, torch
def settings():
    return (torch.get_default_dtype(), torch.get_num_threads(), torch.get_rng_state().tolist(),
            torch.is_grad_enabled(), pyro.distributions.is_validation_enabled(), list(warnings.filters))
before = settings()
from pyro_sshmc import *
assert settings() == before
heavy = {"pandas", "matplotlib", "arviz", "dask", "distributed", "formulaic", "jax", "torch._dynamo"}
assert not heavy & set(sys.modules), heavy & set(sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=PACKAGE.parent)
    assert done.returncode == 0, done.stderr


def test_a_small_script_loads_no_sampler_and_can_still_reach_it():
    script = """
import sys, pyro_sshmc
assert "torch" not in sys.modules
import pyro_sshmc.ordinal, pyro_sshmc.stein
loaded = {name.split(".")[1] for name in sys.modules if name.startswith("pyro_sshmc.")}
assert not loaded & {"compiler", "geometry", "sampler", "diagnostics", "runs"}, loaded
assert pyro_sshmc.geometry.register_prior is pyro_sshmc.register_prior
assert pyro_sshmc.runs.diagnose is pyro_sshmc.diagnose and pyro_sshmc.sampler.SSHMC is pyro_sshmc.SSHMC
assert set(pyro_sshmc.__all__) == set(pyro_sshmc._HOMES) <= set(dir(pyro_sshmc))
assert not hasattr(pyro_sshmc, "NUTS") and not hasattr(pyro_sshmc, "no.such")
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=PACKAGE.parent)
    assert done.returncode == 0, done.stderr


def test_a_missing_extra_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ImportError, match=r"needs arviz.*pip install '\.\[plot\]'"):
        require("arviz", "plot")
