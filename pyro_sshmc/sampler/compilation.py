"""Records the dynamics once for all chains of a process, and runs them the fastest way that can be trusted."""

import threading
from collections.abc import Callable
from contextlib import nullcontext, suppress
from functools import partial
from typing import Any, NamedTuple

import torch

from pyro_sshmc.compiler import CompilationError, compile_functions, flow
from pyro_sshmc.compiler.detours import Host
from pyro_sshmc.compiler.program import refusing
from pyro_sshmc.compiler.progress import doing
from pyro_sshmc.compiler.size import MOST_OPERATIONS, Size, measuring
from pyro_sshmc.compiler.toolchain import ToolchainError
from pyro_sshmc.messages import warn
from pyro_sshmc.sampler.dynamics import Dynamics
from pyro_sshmc.sampler.reuse import ReuseFactors
from pyro_sshmc.sampler.transitions.state import Memory, Sample
from pyro_sshmc.sampler.verification import PLACES, Audit, Binder, Judge, Trial, compare, probe
from pyro_sshmc.sampler.warmup.prober import Prober

MODEL_LOCK = threading.RLock()
"""Pyro's stack of handlers is global, so only one thread at a time may run a model."""
CHEAP_OPERATIONS, AUDITED_POINTS, AUDITED_BYTES = 1500, 25, 2**23
"""A model this small is checked at this many draws of every chain, if their workspaces fit. Others get fewer."""


class Recording(NamedTuple):
    bind: Binder
    native: bool
    judge: Judge
    points: int
    """At how many draws a check is cheap."""


class Engine:
    """The dynamics, with their recorded form once a chain has asked for it."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics
        self._functions = dynamics.functions()
        self._recordings: dict[int, Recording | None] = {}
        self._said: set[str] = set()
        self.audited: set[str] = set()
        """The stages of a run at which some chain has checked the recording."""
        self.fault: str | None = None
        """What such a check found."""

    def eager(self, memory: Memory, tapes: Any = None) -> Callable[[str], None]:
        """With ``tapes``, the model's recorded operations run in its place."""
        # Matrices cannot be compared under vmap.
        reuse = self.dynamics.settings.integrator == "alternating" and len(memory.current.position) == 1

        def run(name: str) -> None:
            token = flow.tapes.set(None if reuse else tapes)
            try:
                with MODEL_LOCK, ReuseFactors() if reuse else nullcontext():
                    self._functions[name](memory)
            finally:
                flow.tapes.reset(token)

        return run

    def say(self, topic: str, message: str, despite_flag: bool = False) -> None:
        """Warn once of a topic."""
        if topic not in self._said and (despite_flag or not self.dynamics.settings.ignore_jit_warnings):
            self._said.add(topic)
            warn(message)

    def recording(self, start: Sample) -> Recording | None:
        """For a batch of this many chains; ``None``, after one warning, if there can be none."""
        chains = len(start.position)
        with MODEL_LOCK:
            if chains not in self._recordings:
                with doing("preparing the model's native code"):
                    self._recordings[chains] = self._record(start)
            return None if self.fault else self._recordings[chains]

    def _record(self, start: Sample) -> Recording | None:
        first, device = None, start.position.device
        with measuring() as size, suppress(IndexError, RuntimeError):
            first = Trial(self.dynamics, probe(self.dynamics, start, *PLACES[0]), self.eager)
        try:
            if size.recorded > MOST_OPERATIONS:
                raise CompilationError(
                    f"it has {size.recorded:,} operations, and at most {MOST_OPERATIONS:,} are compiled; write its "
                    "loops over time with pyro_sshmc.scan, and those over rows with pyro.plate"
                )
            if device.type == "cpu":
                return self._compile(start, first, size)
            if self.dynamics.settings.jit_compile is True:
                self._say_eager(f"its tensors are on {device}, and compiled code runs on the CPU")
        except ToolchainError as error:
            self._say_eager(error, despite_flag=True)
        except CompilationError as error:
            self._say_eager(error)
            return None
        with suppress(CompilationError):
            return self._tape(start, size)
        return None

    def _say_eager(self, reason: object, despite_flag: bool = False) -> None:
        self.say(
            "eager",
            f"SSHMC runs this model eagerly, which is correct but much slower, because {reason}. "
            "Pass jit_compile=False to skip the attempt.",
            despite_flag,
        )

    def _complain(self, reason: str, share: float) -> None:
        self.say(
            "detours",
            f"SSHMC leaves its compiled code at {share:.0%} of this model's points, where {reason}. It runs those "
            "eagerly or by another recording, which is correct but slower. Choose with torch.where instead.",
        )

    def _compile(self, start: Sample, first: Trial | None, size: Size) -> Recording:
        program = compile_functions(self._functions, probe(self.dynamics, start, 1.0, 0.0))
        bind = partial(program.bind, host=Host(MODEL_LOCK, self._complain))
        judge, cheap = Judge(self.dynamics, start, program.rounding), size.eager <= CHEAP_OPERATIONS
        points = max(1, min(AUDITED_POINTS, AUDITED_BYTES // program.workspace)) if cheap else 1
        with doing("checking the compiled model against Pyro"):
            compare(judge, self.eager, bind, first, wanted=2 if points > 1 else 1)
        return Recording(bind, True, judge, points)

    def _tape(self, start: Sample, size: Size) -> Recording | None:
        if size.eager > MOST_OPERATIONS:  # A tape writes a scan out.
            return None
        with refusing(), doing("recording the model"):
            from pyro_sshmc.compiler.tape import Tapes

            bind = partial(self.eager, tapes=Tapes())
            bind(probe(self.dynamics, start, 1.0, 0.0))("evaluate")
        judge = Judge(self.dynamics, start, torch.finfo(start.position.dtype).eps)
        compare(judge, self.eager, bind, None, wanted=1)
        return Recording(bind, False, judge, 3)


class Runner:
    """Runs the dynamics' functions, by name, on one batch's memory. It starts eagerly."""

    def __init__(self, engine: Engine, memory: Memory) -> None:
        self._engine, self._memory = engine, memory
        self._use(None)

    def _use(self, recording: Recording | None) -> None:
        self.recording = recording
        self._run = recording.bind(self._memory) if recording else self._engine.eager(self._memory)
        self._audit = Audit(recording.judge, recording.points) if recording else None

    @property
    def compiled(self) -> bool:
        return self.recording is not None and self.recording.native

    def __call__(self, name: str) -> None:
        self._run(name)

    def speed_up(self, start: Sample) -> None:
        """Go on with the engine's recording, which is made at this sample if there is none yet."""
        self._use(self._engine.recording(start))

    def note(self, rows: slice) -> None:
        """Keep in mind, for the next check, the draws in some rows of the memory."""
        if self._audit:
            samples = self._memory.rows.samples
            self._audit.note(samples.position[rows], samples.potential[rows])

    def holds(self, prober: Prober, warming_up: bool) -> bool:
        """Check the recording at the noted draws. If it is wrong, say so, and go on eagerly."""
        engine, stage = self._engine, "warm-up" if warming_up else "draws"
        if self._audit is None or self.recording is None:
            return True
        with MODEL_LOCK:
            if not engine.fault and (self.recording.points > 1 or stage not in engine.audited):
                engine.audited.add(stage)
                engine.fault = self._audit.fault(prober.evaluate, self._memory.tuning.fit)
        if not engine.fault:
            return True
        self._use(None)
        outcome = (
            "SSHMC warms up again and runs this model eagerly, which is correct but much slower, because"
            if warming_up
            else "The draws of this run may be WRONG. Run it again eagerly, with jit_compile=False, because"
        )
        engine.say(
            stage, f"{outcome} at a draw of the {'warm-up' if warming_up else 'run'}, {engine.fault}.", True
        )
        return False
