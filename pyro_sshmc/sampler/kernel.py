"""The kernel that ``pyro.infer.MCMC`` runs."""

import inspect
import multiprocessing
import os
import warnings
from collections import OrderedDict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from types import FrameType
from typing import Any

import torch
from pyro.infer.autoguide import init_to_uniform
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch import Tensor
from torch.distributions import Transform
from torch.distributions.transforms import identity_transform

from pyro_sshmc.geometry.masses import MassFunction
from pyro_sshmc.geometry.plan import SitePlan
from pyro_sshmc.model import Posterior, Target
from pyro_sshmc.model.supports import same_map
from pyro_sshmc.model.target import NothingToSample
from pyro_sshmc.sampler import pickling
from pyro_sshmc.sampler.compilation import MODEL_LOCK
from pyro_sshmc.sampler.driver import Driver
from pyro_sshmc.sampler.history import History
from pyro_sshmc.sampler.settings import Settings
from pyro_sshmc.sampler.stream import Stream
from pyro_sshmc.sampler.warmup.start import pack_params
from pyro_sshmc.tensors import outside_inference_mode


def _names(names: Iterable[Any] | str) -> list[str]:
    """One name, a list of them, or Pyro's list of tuples for ``full_mass``."""
    return [names] if isinstance(names, str) else [name for item in names for name in _names(item)]


def _runs_no_hook(caller: FrameType | None) -> bool:
    """Whether the caller is known to be Pyro's runner with no ``hook_fn``, which it does not tell a kernel."""
    if caller is None or caller.f_globals.get("__name__") != "pyro.infer.mcmc.api":
        return False
    logging = caller.f_locals.get("hook")
    return inspect.isfunction(logging) and inspect.getclosurevars(logging).nonlocals.get("hook", True) is None


def _potential(target: Target, params: Mapping[str, Tensor]) -> Tensor:
    with MODEL_LOCK:
        return -target.run_at_draw(params).log_density.to(target.dtype)


class SSHMC(MCMCKernel):
    """Semi-separable Hamiltonian Monte Carlo, a replacement for Pyro's ``NUTS`` on hierarchical models.

    The arguments before ``hyper`` are those of ``NUTS``, in the same order.

    Args:
        model: A Pyro model, written in the centred form.
        potential_fn: In place of a model: the negative log density of a dict of unconstrained tensors.
        step_size: The first step size, or the only one without ``adapt_step_size``. ``None`` is one.
        adapt_step_size: Whether warm-up tunes the step size.
        adapt_mass_matrix: Whether warm-up learns the constant masses and the data's curvature.
        full_mass: ``True`` for a dense constant mass, or a list of tuples of the sites that it covers. By
            default the mass is diagonal with a low-rank part.
        use_multinomial_sampling: Accepted for compatibility. Trees are always sampled multinomially.
        transforms: By site, a map from its support to unconstrained space, in place of torch's.
        max_plate_nesting: The depth of the model's plates. It is read from the model by default.
        jit_compile: ``True``, ``False``, or ``"auto"`` to compile unless the run is very short.
        jit_options: Accepted for compatibility, and unused: ``torch.jit`` plays no part.
        ignore_jit_warnings: Whether to stay silent when the model cannot be compiled.
        target_accept_prob: The mean acceptance that warm-up aims for. Raise it to remove divergences.
        max_tree_depth: A trajectory that sets its own length has at most 2 to this power steps.
        init_strategy: One of Pyro's ``init_to_*`` functions.
        hyper: The sites of the hyperparameter block. By default, those marked ``infer={"hyper": True}``, or
            failing that, those on which another latent site's prior depends.
        rescale: ``True`` moves each site with its parents. ``False`` is the algorithm as published. A list
            names the sites to rescale.
        param_mass: A function from the hyperparameters' constrained values to a dict of masses for parameter
            sites, in unconstrained space: scalar, diagonal or dense. Such a site is not rescaled.
        hyper_mass: The same, from the parameters' values to masses for hyperparameter sites.
        integrator: ``"fused"``, or the paper's ``"alternating"``.
        param_substeps: Leapfrog steps of the parameters in each half of an alternating step.
        hyper_substeps: Leapfrog steps of the hyperparameters in an alternating step.
        num_steps: A fixed number of steps a trajectory, or ``None`` for a length that tunes itself.
    """

    def __init__(
        self,
        model: Callable[..., Any] | None = None,
        potential_fn: Callable[[dict[str, Tensor]], Tensor] | None = None,
        step_size: float | None = 1,
        adapt_step_size: bool = True,
        adapt_mass_matrix: bool = True,
        full_mass: bool | Sequence[Sequence[str]] = False,
        use_multinomial_sampling: bool = True,
        transforms: Mapping[str, Transform] | None = None,
        max_plate_nesting: int | None = None,
        jit_compile: bool | str = "auto",
        jit_options: Mapping[str, Any] | None = None,
        ignore_jit_warnings: bool = False,
        target_accept_prob: float = 0.8,
        max_tree_depth: int = 10,
        init_strategy: Callable[..., Any] = init_to_uniform,
        *,
        hyper: Iterable[str] | None = None,
        rescale: bool | Iterable[str] = True,
        param_mass: MassFunction | None = None,
        hyper_mass: MassFunction | None = None,
        integrator: str = "fused",
        param_substeps: int = 1,
        hyper_substeps: int = 1,
        num_steps: int | None = None,
    ) -> None:
        settings = Settings(
            model=model,
            potential_fn=potential_fn,
            hyper=None if hyper is None else _names(hyper),
            rescale=rescale if isinstance(rescale, bool) else _names(rescale),
            param_mass=param_mass,
            hyper_mass=hyper_mass,
            integrator=integrator,
            param_substeps=param_substeps,
            hyper_substeps=hyper_substeps,
            num_steps=num_steps,
            jit_compile=jit_compile,
            step_size=1.0 if step_size is None else float(step_size),
            adapt_step_size=adapt_step_size,
            adapt_mass_matrix=adapt_mass_matrix,
            full_mass=full_mass if isinstance(full_mass, bool) else _names(full_mass),
            target_accept_prob=target_accept_prob,
            max_tree_depth=max_tree_depth,
            transforms=transforms,
            max_plate_nesting=max_plate_nesting,
            init_strategy=None if init_strategy is init_to_uniform else init_strategy,
            ignore_jit_warnings=ignore_jit_warnings,
        )
        self.driver = Driver(settings, settings.step_size)
        """Internal: how runners use the kernel."""
        self.model = model
        self._dense_groups = (
            [] if isinstance(full_mass, bool) else [tuple(_names(each)) for each in full_mass]
        )
        self.transforms = dict(transforms) if transforms and model is None else None
        self._transforms_process: int | None = None
        self._save_params: list[str] | None = None
        self._history = History(0)
        self._initial_params: dict[str, Tensor] | None = None
        self._stream: Stream | None = None
        self._idle = False
        """Whether the run has no continuous site."""

    def __getstate__(self) -> list[bytes]:
        return pickling.dump({**vars(self), "_stream": None})

    def __setstate__(self, state: list[bytes] | dict[str, Any]) -> None:
        if isinstance(state, dict):
            state = {"_stream": None, "_idle": False, "_dense_groups": [], **state}
        vars(self).update(pickling.load(state) if isinstance(state, list) else state)

    def __copy__(self) -> "SSHMC":
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), _stream=None)
        return twin

    @property
    def potential_fn(self) -> Callable[[dict[str, Tensor]], Tensor] | None:
        """The negative log density of the ``params`` that ``hook_fn`` gets. With a model, a run sets it."""
        given, target = self.driver.settings.potential_fn, self.driver.target
        return given if given is not None or target is None else partial(_potential, target)

    @potential_fn.setter
    def potential_fn(self, function: Callable[[dict[str, Tensor]], Tensor] | None) -> None:
        if self.model is None and function is not None:
            self.driver.settings = replace(self.driver.settings, potential_fn=function)

    @property
    def inverse_mass_matrix(self) -> dict[tuple[str, ...], Tensor]:
        """By tuples of sites, as in ``NUTS``: a matrix for each group of ``full_mass``, and a diagonal for the rest.

        A rescaled site's part is in the sampler's coordinates. It is empty before a run.
        """
        tuned = self._stream.tuned() if self._stream else self.driver.tuned
        if tuned is None or (target := self.driver.target) is None:
            return {}
        dense = (
            [tuple(sorted(tuned.shapes))] if self.driver.settings.full_mass is True else self._dense_groups
        )
        rest = tuple(sorted(set(tuned.shapes).difference(*dense)))
        return {
            names: torch.from_numpy(tuned.inverse_mass(names, names in dense)).to(
                target.like.device, target.dtype
            )
            for names in (*dense, rest)
            if names
        }

    def clear_cache(self) -> None:
        """Say that the model may have changed, so that the next draw is of the model as it is now."""
        if self._stream is not None:
            self._stream.doubted = True

    @property
    def hyper_sites(self) -> list[str] | None:
        """The hyperparameter block, in the model's order. Before a run it is the ``hyper`` argument."""
        if self.driver.plan is None:
            return None if self.driver.settings.hyper is None else list(self.driver.settings.hyper)
        return [name for name, site in self.driver.plan.items() if site.block == "hyper"]

    @property
    def site_plan(self) -> dict[str, SitePlan]:
        """For each site of the latest run: its block, its treatment and geometry, and the reason."""
        if self.driver.plan is None:
            raise RuntimeError(
                "The kernel has not seen the data yet. Run it, or call kernel.setup(0, *args)."
            )
        return self.driver.plan.copy()

    @property
    def step_size(self) -> float:
        """The step size of the latest draw."""
        return self.driver.step_size

    @property
    def compiled(self) -> bool:
        """Whether the latest draw of this process came from compiled code."""
        return self.driver.compiled

    @property
    def save_params(self) -> list[str]:
        if self._save_params is None:
            raise AttributeError("save_params")  # MCMC then keeps every site.
        return self._save_params

    @save_params.setter
    def save_params(self, names: Iterable[str] | None) -> None:
        # MCMC unpacks draws in sorted order, whatever order they were packed in.
        self._save_params = None if names is None else sorted(set(_names(names)))

    @property
    def initial_params(self) -> dict[str, Tensor] | None:
        if self._initial_params is None and self._stream is not None:
            return self._stream.start
        return {} if self._idle else self._initial_params

    @initial_params.setter
    def initial_params(self, params: dict[str, Tensor] | None) -> None:
        self._initial_params = params

    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        frame = inspect.currentframe()
        arguments = None if _runs_no_hook(frame and frame.f_back) else (args, kwargs)
        del frame
        self._stream, self._idle, self._history = None, False, History(warmup_steps)
        with outside_inference_mode():
            try:
                engine = self.driver.engine(args, kwargs, self._initial_params)
            except NothingToSample:
                self._idle, self.driver.plan = True, None
                self._publish_transforms(None)
                return
            target = engine.dynamics.target
            target.check_names("save_params", self._save_params or ())
            if isinstance(target, Posterior):
                self._publish_transforms(target)
            start = pack_params(engine.dynamics, self._initial_params) if self._initial_params else None
            self._stream = Stream(engine, warmup_steps, start, arguments)

    def _publish_transforms(self, target: Posterior | None) -> None:
        """MCMC keeps the dict from its first run, so the same dict must hold those of every later run."""
        fresh = {} if target is None else {name: target.to_support(name).inv for name in target.sites}
        parent = multiprocessing.parent_process()
        if (
            target
            and self.transforms is not None
            and parent is not None
            and parent.pid == self._transforms_process
        ):
            for name, transform in fresh.items():
                point = target.like.new_zeros(target.layout.shapes[name])
                if not same_map(transform.inv, self.transforms.get(name, identity_transform).inv, point):
                    raise ValueError(
                        f"The support of site {name!r} has changed with the data, and with chains in several "
                        "processes Pyro's MCMC would keep the old one. Make a new kernel and MCMC for the new data."
                    )
        if self.transforms is None:
            self.transforms = {}
        self.transforms.clear()
        self.transforms.update(fresh)
        self._transforms_process = os.getpid()

    def sample(self, params: dict[str, Tensor]) -> dict[str, Tensor]:
        if self._idle:
            return params
        if self._stream is None:
            raise RuntimeError("Call kernel.setup(warmup_steps, *args) before kernel.sample.")
        params, statistics = self._stream.next(params)
        self._history.add(statistics)
        self.driver.step_size, self.driver.compiled = statistics.step_size, self._stream.chains.compiled
        return params

    def logging(self) -> dict[str, str]:
        return OrderedDict(
            {"step size": f"{self.driver.step_size:.2e}", "acc. prob": f"{self._history.acceptance:.3f}"}
        )

    def diagnostics(self) -> dict[str, Any]:
        """After warm-up: the draws that diverged, the mean acceptance, and the model's gradient evaluations."""
        diagnostics = self._history.diagnostics()
        diagnostics.tuned = self._stream.tuned() if self._stream else self.driver.tuned
        return diagnostics

    def cleanup(self) -> None:
        stream, self._stream, self._initial_params, self._idle = self._stream, None, None, False
        if stream is not None:
            self.driver.tuned = stream.tuned()
            if complaint := self._history.complaint(self.driver.remedies()):
                warnings.warn(complaint, stacklevel=2)
            stream.finish()
