"""The runner of many chains."""

import math
import os
import pickle
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from pyro.infer.mcmc import util
from torch import Tensor
from tqdm import tqdm

from pyro_sshmc.cores import available_cores
from pyro_sshmc.diagnostics import summary
from pyro_sshmc.diagnostics.finished import ENERGY_JUMP, FinishedRun, finished_run
from pyro_sshmc.diagnostics.verdict import ConvergenceWarning, diagnose
from pyro_sshmc.runs import local, method, processes, warm_starts
from pyro_sshmc.runs.batch import Batch, Job, Piece, Progress, torch_threads
from pyro_sshmc.runs.checkpoints import fingerprint, migrations
from pyro_sshmc.runs.checkpoints.folder import Checkpoint
from pyro_sshmc.runs.hooks import Hook, calling
from pyro_sshmc.runs.record import Record
from pyro_sshmc.sampler import SSHMC
from pyro_sshmc.sampler.compilation import MODEL_LOCK, Engine
from pyro_sshmc.sampler.tuned import Tuned
from pyro_sshmc.sampler.warmup.start import pack_params
from pyro_sshmc.tensors import common_device, named_tensors, outside_inference_mode

LEFT_TO_CHECKPOINT = ("seed", "vectorized", "threads")
SECONDS_A_TURN = 0.05
QUIET_SECONDS = 0.5
"""A run that is over sooner shows no bar."""


def _count(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")
    return int(value)


class _Bar(tqdm):
    monitor_interval = 0  # tqdm's watching thread would outlive the run.


class ParallelMCMC:
    """Runs several chains of `SSHMC`, with the methods of ``pyro.infer.MCMC``.

    Args:
        kernel: An `SSHMC` kernel.
        num_samples: Transitions of each chain after warm-up. Every ``thinning``-th is kept.
        warmup_steps: Transitions of warm-up; by default ``num_samples``.
        num_chains: The number of chains.
        chain_method: ``"threads"``; ``"processes"``, by joblib, so that
            ``joblib.parallel_config(backend="dask")`` reaches a cluster; ``"sequential"``; ``"vectorized"``,
            in one batched graph; or ``"auto"``. The first three give the same draws.
        seed: Gives distinct, reproducible chains. By default it is the checkpoint's, or else comes from
            torch's global generator.
        checkpoint: A folder to which draws and state are written as the run goes. The same call resumes from
            it, and a larger ``num_samples`` extends the run.
        thinning: Keep one draw in this many.
        save_params: The latent sites to keep; by default all.
        initial_params: Unconstrained starting values by site. As in Pyro, they have a leading dimension for
            the chains if there are several.
        num_workers: The most threads or processes; by default one a core, or all of a cluster.
        checkpoint_interval: Seconds between saves. By default one, or more where saves are slow.
        disable_progbar: Show no progress.
        warn: Whether to check the draws with `diagnose`, and warn of any problem.
        hook_fn: Called as in Pyro, with ``(kernel, params, stage, i)``, for each transition of each chain. It
            runs in the calling thread, a moment behind the chains, so it can watch them and cannot steer them.
        save_warmup: Whether to keep the draws and statistics of warm-up too.
        warm_start: A finished run of `SSHMC`, by either runner, with the same sites and shapes. The chains begin
            with its tuning at its last draws, and so need far fewer ``warmup_steps``.

    Attributes:
        chain_method_used: The method of the latest run.
        seed_used: The seed of the latest run.
    """

    def __init__(
        self,
        kernel: SSHMC,
        num_samples: int,
        warmup_steps: int | None = None,
        num_chains: int = 4,
        chain_method: str = "auto",
        seed: int | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        *,
        thinning: int = 1,
        save_params: Iterable[str] | None = None,
        initial_params: Mapping[str, Tensor] | None = None,
        num_workers: int | None = None,
        checkpoint_interval: float | None = None,
        disable_progbar: bool = False,
        warn: bool = True,
        hook_fn: Hook | None = None,
        save_warmup: bool = False,
        warm_start: Any = None,
    ) -> None:
        if not isinstance(kernel, SSHMC):
            raise TypeError(
                f"ParallelMCMC runs an SSHMC kernel, not a {type(kernel).__name__}. Pass SSHMC(model), or "
                "run another kernel with pyro.infer.MCMC."
            )
        if chain_method not in method.METHODS:
            raise ValueError(f"chain_method must be one of {method.METHODS}, not {chain_method!r}.")
        self.kernel, self.chain_method = kernel, chain_method
        self.thinning = _count("thinning", thinning, 1)
        self.num_samples = _count("num_samples", num_samples, self.thinning)
        self.warmup_steps = _count("warmup_steps", num_samples if warmup_steps is None else warmup_steps, 0)
        self.num_chains = _count("num_chains", num_chains, 1)
        self.seed = None if seed is None else _count("seed", seed, 0)
        if self.seed is not None and self.seed >= 2**64:
            raise ValueError(f"seed must be below 2**64, not {seed}.")
        if checkpoint is not None and not (
            isinstance(checkpoint, str | os.PathLike) and os.fspath(checkpoint)
        ):
            raise ValueError(f"checkpoint must be the path of a folder, not {checkpoint!r}.")
        if checkpoint_interval is not None and not (
            isinstance(checkpoint_interval, Real) and checkpoint_interval >= 0
        ):
            raise ValueError(
                f"checkpoint_interval must be zero or more seconds, not {checkpoint_interval!r}."
            )
        self.checkpoint, self._interval = checkpoint, checkpoint_interval
        if save_params is not None:
            save_params = [save_params] if isinstance(save_params, str) else list(save_params)
            if not save_params:
                raise ValueError("save_params is empty. Name at least one site, or leave it out to keep all.")
        self._save_params = save_params
        self._initial_params = self._split(initial_params)
        self._workers = None if num_workers is None else _count("num_workers", num_workers, 1)
        self._disable_progbar, self._warn = disable_progbar, warn
        if hook_fn is not None and not callable(hook_fn):
            raise ValueError(f"hook_fn must be a function of (kernel, params, stage, i), not {hook_fn!r}.")
        self._hook, self._save_warmup = hook_fn, bool(save_warmup)
        self._inherited = [] if warm_start is None else warm_starts.read(warm_start, self.num_chains)
        self.chain_method_used: str | None = None
        self.seed_used: int | None = None
        self.finished = FinishedRun(kernel)
        """Internal: the latest run, as the diagnostics read it."""

    def __getattr__(self, name: str) -> Any:
        # ArviZ's from_pyro reads the data under the private names of Pyro's runner.
        if name in ("_args", "_kwargs"):
            return getattr(self.finished, name[1:])
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def _split(self, params: Mapping[str, Tensor] | None) -> list[dict[str, Tensor]]:
        """Each chain's starting values."""
        for name, value in (params or {}).items():
            if not isinstance(value, Tensor):
                raise ValueError(f"initial_params[{name!r}] must be a tensor, not a {type(value).__name__}.")
            if self.num_chains > 1 and value.shape[:1] != (self.num_chains,):
                raise ValueError(
                    f"initial_params[{name!r}] has shape {tuple(value.shape)}. Give it a leading dimension "
                    f"of {self.num_chains}, one row a chain."
                )
        if not params or self.num_chains == 1:
            return [dict(params)] if params else []
        return [{name: value[chain] for name, value in params.items()} for chain in range(self.num_chains)]

    def run(self, *args: Any, **kwargs: Any) -> None:
        """Sample, passing the arguments to the model.

        After Ctrl-C or an error, which are raised as usual, the draws so far are in `get_samples` and in the
        checkpoint.

        Raises:
            CheckpointError: If the checkpoint is not this run's, or another run is writing it.
        """
        with outside_inference_mode():
            self._run(tuple(arg.detach() if isinstance(arg, Tensor) else arg for arg in args), kwargs)
        if self._warn and not (verdict := diagnose(self)).ok:
            warnings.warn(str(verdict), ConvergenceWarning, stacklevel=2)

    def _run(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        prototype = self._initial_params[0] if self._initial_params else None
        given = {"args": args, "kwargs": kwargs, "initial_params": prototype}
        common_device({label: each for key in given for label, each in named_tensors(given[key], key)})
        with MODEL_LOCK:
            engine = self.kernel.driver.engine(args, kwargs, prototype, self._inherited)
        target = engine.dynamics.target
        target.check_names("save_params", self._save_params or ())
        write_order = partial(processes.write_order, self.kernel, args, kwargs, prototype, target)
        job = self._job(engine)
        with ExitStack() as stack:
            checkpoint, stored = None, None
            if self.checkpoint is not None:
                checkpoint = Checkpoint(self.checkpoint, self._interval)
                stack.enter_context(checkpoint.locked())
                stored = checkpoint.manifest
                identity = self._identify(engine, job, args, kwargs, stored)
                if stored and (found := fingerprint.differences(stored, identity) or self._conflicts(stored)):
                    raise checkpoint.refuse(
                        " and ".join(found),
                        "Repeat the call that wrote it, or give another path for a new run.",
                    )
            if stored:
                job = job._replace(**{name: stored[name] for name in LEFT_TO_CHECKPOINT})
            elif self.seed is None:
                job = job._replace(seed=int(torch.randint(2**62, (), device="cpu")))
            chosen, job, first = self._choose(engine, job, bool(stored), write_order)
            order = write_order(job) if chosen == "processes" else b""
            record = Record(target, job)
            if checkpoint:
                chosen_now = {name: getattr(job, name) for name in LEFT_TO_CHECKPOINT}
                checkpoint.open(record, target.dtype, chosen_now | identity)
                migrations.constrain_stepwise(checkpoint, record, target)
            self.chain_method_used, self.seed_used = chosen, job.seed
            self.finished = FinishedRun(self.kernel, args, kwargs)
            try:
                with calling(self._hook, self.kernel, engine.dynamics, job, (args, kwargs)) as hook:
                    self._sample(engine, record, checkpoint, first, order, hook)
            finally:
                try:
                    if checkpoint:
                        checkpoint.finish(record)
                finally:
                    with torch_threads(1):
                        self.finished = self._finish(engine, record)
        self.kernel.driver.step_size = float(self.finished.chains[-1].per_draw["step_size"][-1])

    def _finish(self, engine: Engine, record: Record) -> FinishedRun:
        kept, (samples, chains), warmup = record.finish()
        for chain, diagnostics in zip(kept, chains, strict=False):
            batch, member = (0, chain) if record.job.vectorized else (chain, 0)
            if state := record.progress[batch].state:
                self.kernel.driver.tuned = diagnostics.tuned = Tuned.of(engine.dynamics, state, member)
        before = self.finished._replace(samples=warmup[0], chains=warmup[1]) if warmup[0] else None
        return self.finished._replace(samples=samples, chains=chains, warmup=before)

    def _job(self, engine: Engine) -> Job:
        layout = engine.dynamics.target.layout
        starts = [pack_params(engine.dynamics, params) for params in self._initial_params]
        vectorized = self.chain_method == "vectorized" and self.num_chains > 1
        return Job(
            seed=self.seed or 0,
            warmup_steps=self.warmup_steps,
            draws=self.num_samples // self.thinning,
            thinning=self.thinning,
            starts=[*starts] or [None] * self.num_chains,
            sites=layout.select(self._save_params or layout.names).names,
            vectorized=vectorized,
            threads=max(1, torch.get_num_threads() // (1 if vectorized else self.num_chains)),
            save_warmup=self._save_warmup,
            hooked=self._hook is not None,
            inherited=self._inherited,
            keeps_tuning=warm_starts.tuning_fits(self._inherited, engine.dynamics),
        )

    def _identify(
        self, engine: Engine, job: Job, args: Any, kwargs: Any, stored: Mapping[str, Any] | None
    ) -> dict[str, Any]:
        options = {
            "num_chains": self.num_chains,
            "warmup_steps": self.warmup_steps,
            "thinning": self.thinning,
            "save_params": sorted(job.sites) if job.sites != engine.dynamics.target.layout.names else None,
            "initial_params": fingerprint.digest(self._initial_params) if self._initial_params else None,
            "warm_start": fingerprint.digest([each.arrays for each in self._inherited])
            if self._inherited
            else None,
        }
        target = engine.dynamics.target
        rest = (self.kernel.driver.settings, args, kwargs, options, stored)
        with MODEL_LOCK, torch_threads(1):
            try:
                return fingerprint.identify(target.as_written, *rest)
            except RuntimeError:  # A model that mixes precisions may run only once they are promoted.
                return fingerprint.identify(target, *rest)

    def _conflicts(self, stored: Mapping[str, Any]) -> list[str]:
        """Of the two settings that a run may leave to its checkpoint."""
        if self.seed not in (None, stored["seed"]):
            return [f"the settings differ (seed was {stored['seed']}, and is now {self.seed})"]
        vectorized = self.chain_method == "vectorized" and self.num_chains > 1
        if self.chain_method != "auto" and vectorized != stored["vectorized"]:
            was = "was" if stored["vectorized"] else "was not"
            return [
                f"the settings differ (chain_method {was} 'vectorized', and is now {self.chain_method!r})"
            ]
        return []

    def _threads(self) -> int:
        return min(self.num_chains, self._workers or available_cores())

    def _choose(
        self, engine: Engine, job: Job, resuming: bool, write_order: Callable[[Job], bytes]
    ) -> tuple[str, Job, Batch | None]:
        """The method, the job as that method runs it, and its first batch if the choice had to make it."""
        if self.chain_method != "auto":
            return self.chain_method, job, None
        if job.vectorized:
            return "vectorized", job, None
        if method.cluster_is_set():
            return "processes", job, None
        if self.num_chains == 1:
            return "sequential", job, None
        chosen, first = "sequential" if resuming else "vectorized", None
        on_cpu = engine.dynamics.target.like.device.type == "cpu"
        if on_cpu and (resuming or not method.is_mostly_tuning(engine, job)):
            first = Batch(engine, job, 0, Progress())
            compiled = first.prepare() or method.will_compile(engine, job)
            chosen = method.fastest_on_cpu(job, compiled, self._threads(), may_vectorize=not resuming)
        if chosen == "processes":
            try:
                write_order(job)
            except pickle.PicklingError:
                chosen = "sequential" if resuming else "vectorized"
        if chosen == "vectorized":
            return chosen, job._replace(vectorized=True, threads=torch.get_num_threads()), None
        return chosen, job, None if resuming else first

    def _sample(
        self,
        engine: Engine,
        record: Record,
        checkpoint: Checkpoint | None,
        first: Batch | None,
        order: bytes,
        hook: Callable[[Piece], None],
    ) -> None:
        job = record.job
        limit = math.inf if checkpoint is None or self._interval is None else self._interval
        bar = _Bar(
            total=self.num_chains * job.transitions,
            initial=record.transitions(),
            disable=self._disable_progbar,
            delay=QUIET_SECONDS,
            miniters=1,
        )

        def collect(piece: Piece) -> None:
            record.add(piece)
            self.kernel.driver.compiled = piece.compiled
            if checkpoint:
                checkpoint.save_if_due(record)
            warm = piece.progress.iteration > job.warmup_steps
            bar.set_description(f"{'Sample' if warm else 'Warmup'}, {self.num_chains} chains", refresh=False)
            bar.update(record.transitions() - bar.n)
            hook(piece)

        with bar:
            if self.chain_method_used == "processes":
                return processes.run_in_processes(order, record, collect, limit, self._workers)
            batches = [
                first if first and number == 0 else Batch(engine, job, number, progress)
                for number, progress in enumerate(record.progress)
                if progress.kept < job.draws
            ]
            seconds, with_state = min(SECONDS_A_TURN, limit), bool(checkpoint) or job.hooked
            with torch_threads(job.threads):
                for batch in batches[:1]:
                    batch.prepare()  # Here, Ctrl-C ends a compilation at once.
                if self.chain_method_used == "threads":
                    local.run_on_threads(batches, collect, seconds, with_state, self._threads())
                else:
                    local.run_in_turn(batches, collect, seconds, with_state)

    def _part(self, warmup: bool) -> FinishedRun:
        if not warmup:
            return finished_run(self)
        if self.finished.warmup is None:
            raise RuntimeError("There are no warm-up draws. Run with save_warmup=True and some warmup_steps.")
        return self.finished.warmup

    def _draws(self) -> dict[str, Tensor]:
        return dict(finished_run(self).samples)

    def get_samples(
        self, num_samples: int | None = None, group_by_chain: bool = False, *, warmup: bool = False
    ) -> dict[str, Tensor]:
        """The constrained draws by site, on the device of the model's tensors.

        Args:
            num_samples: Resample this many with replacement; by default return all, in order.
            group_by_chain: Whether to keep a leading dimension for the chains.
            warmup: Give those of warm-up instead, which ``save_warmup`` keeps.
        """
        return util.select_samples(dict(self._part(warmup).samples), num_samples, group_by_chain)

    def get_statistics(self, *, warmup: bool = False) -> dict[str, np.ndarray]:
        """What each transition did, such as ``step_size`` and ``diverging``, as arrays of shape (chains, draws).

        Args:
            warmup: Give those of warm-up instead, which ``save_warmup`` keeps.
        """
        statistics = self._part(warmup).statistics()
        return {name: values for name, values in statistics.items() if name not in (ENERGY_JUMP, "lp")}

    def diagnostics(self) -> dict[str, Any]:
        """Each site's ``n_eff`` and ``r_hat``; each chain's divergences, acceptance and gradient count."""
        result: dict[str, Any] = {name: summary.mixing(values) for name, values in self._draws().items()}
        for name in self.finished.chains[0]:
            result[name] = {f"chain {chain}": each[name] for chain, each in enumerate(self.finished.chains)}
        return result

    def summary(self, prob: float = 0.9) -> None:
        """Print each site's moments, credible interval of mass ``prob``, ``n_eff`` and ``r_hat``."""
        print(f"\n{summary.table(self._draws(), prob)}\n")
        print(f"Number of divergences: {sum(len(each['divergences']) for each in self.finished.chains)}")
