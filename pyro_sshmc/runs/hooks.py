"""A user's ``hook_fn``, called for each transition as the chains hand them over."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor

from pyro_sshmc.messages import warn
from pyro_sshmc.model.changes import Watch
from pyro_sshmc.runs.batch import Job, Piece
from pyro_sshmc.sampler import SSHMC
from pyro_sshmc.sampler.compilation import MODEL_LOCK
from pyro_sshmc.sampler.dynamics import Dynamics
from pyro_sshmc.sampler.stream import watch_model
from pyro_sshmc.sampler.transitions.state import Statistics
from pyro_sshmc.sampler.tuned import Tuned

Hook = Callable[[SSHMC, dict[str, Tensor], str, int], Any]


class _Caller:
    def __init__(self, hook: Hook, kernel: SSHMC, dynamics: Dynamics, job: Job, arguments: Any) -> None:
        self._hook, self._kernel, self._dynamics, self._job = hook, kernel, dynamics, job
        self._arguments = arguments
        self._watch: Watch | None = None
        self._draw = dynamics.target.like
        self._warned = False

    def __call__(self, piece: Piece) -> None:
        target, job, driver = self._dynamics.target, self._job, self._kernel.driver
        # Chains on other threads may be running the model, under Pyro's one stack of handlers.
        with MODEL_LOCK:
            self._draw = piece.passing[-1][1][-1, 0, : target.layout.size].clone()
            self._watch = self._watch or watch_model(self._dynamics, self._arguments, self._draw)
            self._watch.settle()
            for member, chain in enumerate(job.batches[piece.batch]):
                if piece.progress.state:
                    driver.tuned = Tuned.of(self._dynamics, piece.progress.state, member)
                for first, rows in piece.passing:
                    self._call(chain, first, rows[:, member])
            if self._watch.disturbed():
                self.check()

    def _call(self, chain: int, first: int, rows: Tensor) -> None:
        target, job = self._dynamics.target, self._job
        sampling = first >= job.warmup_steps
        stage = ("Sample" if sampling else "Warmup") + (f" [{chain}]" if len(job.starts) > 1 else "")
        sites = target.layout.unpack(rows[:, : target.layout.size].to(target.dtype))
        steps = rows[:, target.layout.size + Statistics._fields.index("step_size")].tolist()
        draws = zip(steps, *(site.unbind() for site in sites.values()), strict=True)
        for index, (step, *values) in enumerate(draws, first - sampling * job.warmup_steps):
            self._kernel.driver.step_size = step
            self._hook(self._kernel, dict(zip(sites, values, strict=True)), stage, index)

    def check(self) -> None:
        with MODEL_LOCK:
            if self._watch is not None and not self._warned and self._watch.changed(self._draw):
                self._warned = True
                warn(
                    "hook_fn has changed the model's density. The chains of ParallelMCMC run ahead of the hook "
                    "and may never see the change, so the draws can be of either model. For a model that "
                    "changes as it runs, use pyro.infer.MCMC(SSHMC(model), hook_fn=...)."
                )


@contextmanager
def calling(
    hook: Hook | None, kernel: SSHMC, dynamics: Dynamics, job: Job, arguments: Any
) -> Iterator[Callable[[Piece], None]]:
    """A function to be given each piece of the run."""
    if hook is None:
        yield lambda piece: None
    else:
        yield (caller := _Caller(hook, kernel, dynamics, job, arguments))
        caller.check()
