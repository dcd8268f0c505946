"""Compiles the dynamics once for all chains of a process, and trusts the result only if eager code agrees."""

import threading
import warnings
from collections.abc import Callable
from contextlib import nullcontext

import torch
from torch import Tensor

from pyro_sshmc.compiler import CompilationError, Program, compile_functions, flow
from pyro_sshmc.compiler.toolchain import ToolchainError
from pyro_sshmc.compiler.trees import map_leaves
from pyro_sshmc.sampler.dynamics import Dynamics
from pyro_sshmc.sampler.reuse import ReuseFactors
from pyro_sshmc.sampler.transitions.state import Memory, Sample
from pyro_sshmc.sampler.transitions.uniforms import draw_seeds

Runner = Callable[[str], None]
"""Runs one of the dynamics' functions, by name, on one memory."""

MODEL_LOCK = threading.RLock()
"""Pyro's stack of handlers is global, so only one thread at a time may run a model."""


class Engine:
    """The dynamics, with their compiled form once a chain has asked for it."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics
        self._functions = dynamics.functions()
        self._programs: dict[int, Program | None] = {}

    def eager(self, memory: Memory) -> Runner:
        # Matrices cannot be compared under vmap.
        reuse = self.dynamics.settings.integrator == "alternating" and len(memory.current.position) == 1

        def run(name: str) -> None:
            with MODEL_LOCK, ReuseFactors() if reuse else nullcontext():
                self._functions[name](memory)

        return run

    def program(self, start: Sample) -> Program | None:
        """The program for a batch of this many chains; ``None``, after one warning, if there can be none."""
        chains = len(start.position)
        with MODEL_LOCK:
            if chains not in self._programs:
                self._programs[chains] = None
                try:
                    self._programs[chains] = self._compile(start)
                except CompilationError as error:
                    if isinstance(error, ToolchainError) or not self.dynamics.settings.ignore_jit_warnings:
                        warnings.warn(
                            f"SSHMC runs this model eagerly, which is correct but much slower, because {error}. "
                            "Pass jit_compile=False to skip the attempt.",
                            stacklevel=2,
                        )
            return self._programs[chains]

    def _compile(self, start: Sample) -> Program:
        if start.position.device.type != "cpu":
            raise CompilationError(
                f"its tensors are on {start.position.device}, and compiled code runs on the CPU"
            )
        program = compile_functions(self._functions, self._probe(start, 0.0))
        for distance in (0.05, 0.5):
            self._compare(program, self._probe(start, distance))
        return program

    def _probe(self, start: Sample, distance: float) -> Memory:
        """Memory for a short, gentle transition from a fresh point near the start."""
        memory = self.dynamics.allocate(len(start.position))
        generator = torch.Generator("cpu").manual_seed(round(1000 * distance))
        rows, tuning = memory.rows, memory.tuning
        flow.assign((memory.current, [table[0] for table in rows.samples]), (start, start))
        rows.noise[0].normal_(generator=generator)
        rows.seeds[0] = draw_seeds(rows.seeds.shape[1:-1], generator)
        rows.samples.position[0] += distance * rows.noise[0]
        amounts = (
            torch.empty_like(start.position).uniform_(0, distance, generator=generator) for _ in range(2)
        )
        flow.assign(tuning.fit, self.dynamics.rescaling.diagonal_fit(*amounts))
        for part in (tuning.fit.coupling, tuning.fit.tempering):
            part.uniform_(0, distance, generator=generator).div_(1 + start.position.abs().sum())
        tuning.step_size.value.copy_(0.01 / (1 + start.gradient.abs().amax(-1)))
        tuning.max_depth.fill_(1)
        return memory

    def _compare(self, program: Program, memory: Memory) -> None:
        twin = map_leaves(torch.clone, memory)
        runs = {"eager": (self.eager(memory), memory), "compiled": (program.bind(twin), twin)}
        tolerance = program.rounding ** (1 / 3)
        # A long trajectory of fixed length would take an eager age, and magnify rounding errors.
        short = (self.dynamics.settings.num_steps or 0) <= 64
        for name in ("evaluate", "survey", "advance") if short else ("evaluate", "survey"):
            for run, own in runs.values():
                run(name)
                if name == "evaluate":
                    flow.assign(own.current, [table[0] for table in own.rows.samples])
            defined = memory.current.potential.isfinite() & memory.current.gradient.isfinite().all(-1)
            pairs = zip(*(_results(own) for _, own in runs.values()), strict=True)
            agree = all(_close(expected[defined], found[defined], tolerance) for expected, found in pairs)
            if not agree or twin.current.potential[~memory.current.potential.isfinite()].isfinite().any():
                raise CompilationError(
                    "compiled and eager results differ at a fresh point: the model hides a computation from "
                    "torch, keeps state between calls, or is too ill-conditioned for its precision"
                )


def _results(memory: Memory) -> list[Tensor]:
    rows = memory.rows
    slopes = torch.cat([rows.slopes[0], rows.samples.gradient[0]], -1)
    return [*(table[0] for table in rows.samples), slopes, rows.statistics[0]]


def _close(expected: Tensor, found: Tensor, tolerance: float) -> bool:
    known = expected.isfinite()
    return bool((expected - found)[known].norm() <= tolerance * (1 + expected[known].norm()))
