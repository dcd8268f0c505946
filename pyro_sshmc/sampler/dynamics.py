"""A model and settings put together as functions of memory: the code that is compiled."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from pyro_sshmc.compiler import flow
from pyro_sshmc.geometry.joining import Blocks, find_joints
from pyro_sshmc.geometry.joint import Joint
from pyro_sshmc.geometry.masses import BlockMass, GivenMass
from pyro_sshmc.geometry.plan import make_plan, marked_hyper, parents_of
from pyro_sshmc.geometry.rescaling import Rescaling
from pyro_sshmc.model import Posterior, Potential, Target
from pyro_sshmc.sampler.settings import Settings
from pyro_sshmc.sampler.transitions import step_size
from pyro_sshmc.sampler.transitions.density import Density
from pyro_sshmc.sampler.transitions.integrators import Alternating, fused
from pyro_sshmc.sampler.transitions.metric import unit_metric
from pyro_sshmc.sampler.transitions.metropolis import Metropolis
from pyro_sshmc.sampler.transitions.nuts import NoUTurn
from pyro_sshmc.sampler.transitions.state import Memory, Rows, Statistics, Tuning, blank_sample, on_host
from pyro_sshmc.sampler.transitions.system import System
from pyro_sshmc.sampler.transitions.uniforms import Stream

MAX_RANK = 32
LARGEST_FULL_MASS = 2000
STEP_JITTER = 0.2
"""For a fixed number of steps, which would otherwise fix the length at what may be a period of the motion."""
ROW_ENTRIES, MOST_ROWS = 2**16, 256


def read_target(
    settings: Settings, args: Sequence[Any], kwargs: Mapping[str, Any], prototype: Mapping[str, Tensor] | None
) -> Target:
    if settings.potential_fn is not None:
        if prototype is None:
            raise ValueError("With potential_fn, pass initial_params to MCMC: nothing else gives the sites.")
        return Potential(settings.potential_fn, prototype)
    assert settings.model is not None
    return Posterior(
        settings.model,
        args,
        kwargs,
        transforms=settings.transforms,
        max_plate_nesting=settings.max_plate_nesting,
        init_strategy=settings.init_strategy,
    )


class Dynamics(System):
    """Holds no state of any chain, so all chains of a process share one."""

    def __init__(self, target: Target, settings: Settings, joined: Collection[str] | None = None) -> None:
        """``joined`` is the sites that a warm start's run had joined."""
        self.target, self.settings = target, settings
        marked = marked_hyper(target, settings.hyper)
        chosen = parents_of(target) if marked is None else marked
        self.hyper = [name for name in target.sites if name in chosen]
        blocks = self._blocks(self.hyper)
        self.given = {
            argument: GivenMass(argument, function, target, own)
            for argument, own in blocks.items()
            if (function := getattr(settings, argument))
        }
        sources = {name: argument for argument, mass in self.given.items() for name in mass.sites}
        self.plan = make_plan(target, self.hyper, settings.rescale, sources)
        joints = self._find_joints(marked, joined)
        self.rescaling = Rescaling(target, self.plan, joints)
        if settings.rescale is False:
            for name in (name for joint in joints for name in joint.inputs):
                self.plan[name] = self.plan[name]._replace(block="hyper")
            self.hyper = [name for name, site in self.plan.items() if site.block == "hyper"]
            # A joined location moves with its effects, whichever block it is reported in.
            blocks = self._blocks([name for name in self.hyper if name not in self.rescaling.joined])
        self.density = Density(self.rescaling)
        masses = [
            BlockMass(self.rescaling, self.plan, own, self.given.get(key)) for key, own in blocks.items()
        ]
        self.transition = self._choose_transition(masses)
        self.dense_sites = self._dense_sites()

    def _blocks(self, hyper: list[str]) -> dict[str, list[str]]:
        return {"param_mass": [name for name in self.target.sites if name not in hyper], "hyper_mass": hyper}

    def _find_joints(self, marked: Sequence[str] | None, earlier: Collection[str] | None) -> list[Joint]:
        target, settings = self.target, self.settings
        whole_model = settings.rescale is False or (settings.rescale is True and not self.given)
        if not (isinstance(target, Posterior) and settings.adapt_mass_matrix and whole_model):
            return []
        # Effects that the user has marked are more than a location. Whatever scales another site is never joined.
        parents = parents_of(target)
        effects = [name for name in marked or () if target.sites[name].parents and name not in parents]
        blocks = None if settings.rescale else Blocks(self.hyper, may_grow=marked is None and not self.given)
        return find_joints(target, self.plan, self.hyper if self.given else effects, blocks, earlier)

    def _choose_transition(self, masses: list[BlockMass]) -> NoUTurn | Metropolis:
        settings = self.settings
        jitter = STEP_JITTER if settings.adapt_step_size else 0.0
        if settings.integrator == "alternating":
            integrator = Alternating(settings.param_substeps, settings.hyper_substeps)
            return Metropolis(self.density, masses, integrator, settings.num_steps, jitter)
        if not any(mass.sites for mass in masses):
            if settings.num_steps is None:
                return NoUTurn(self.density, settings.max_tree_depth)
            # With constant masses the fused integrator is leapfrog, and one block lets the mass couple all sites.
            masses = [BlockMass(self.rescaling, self.plan, own, None) for own in (list(self.plan), [])]
        return Metropolis(self.density, masses, fused, settings.num_steps, jitter)

    def _dense_sites(self) -> list[str]:
        """The sites that ``full_mass`` asks a dense constant mass for."""
        asked = self.settings.full_mass
        names = (list(self.plan) if asked else []) if isinstance(asked, bool) else list(asked)
        self.target.check_names("full_mass", names)
        layout = self.target.layout.select(set(names) - set(self.transition.moving_mass))
        if layout.size > LARGEST_FULL_MASS:
            raise ValueError(
                f"full_mass covers {layout.size} coordinates (sites {', '.join(layout.names)}), past the limit of "
                f"{LARGEST_FULL_MASS}. Name fewer sites, or leave it out: the default mass has a low-rank part."
            )
        return layout.names

    def allocate(self, chains: int) -> Memory:
        like, size = self.target.like, self.target.layout.size
        ranks = [
            layout.select(self.dense_sites).size if self.dense_sites else min(MAX_RANK, layout.size)
            for layout in self.transition.layouts
        ]
        tuning = Tuning(
            step_size=step_size.start(like.new_full((chains,), self.settings.step_size), adapting=False),
            fit=self.rescaling.diagonal_fit(like.new_zeros(chains, size), like.new_zeros(chains, size)),
            metrics=tuple(
                unit_metric(like, chains, layout.size, rank)
                for layout, rank in zip(self.transition.layouts, ranks, strict=True)
            ),
            length=like.new_full((chains,), 2.0 if isinstance(self.transition, Metropolis) else 0.0),
            max_depth=on_host(self.settings.max_tree_depth),
        )
        shape = (max(1, min(MOST_ROWS, ROW_ENTRIES // size)), chains)
        rows = Rows(
            noise=like.new_zeros(*shape, size),
            seeds=like.new_ones(*shape, 2, dtype=torch.int64),
            samples=blank_sample(like, *shape, size),
            statistics=like.new_zeros(*shape, len(Statistics._fields)),
            unconstrained=like.new_zeros(*shape, size),
            slopes=like.new_zeros(*shape, size),
        )
        scratch = self.transition.scratch(like, chains)
        return Memory(blank_sample(like, chains, size), tuning, scratch, rows, on_host([0, 1]))

    def functions(self) -> dict[str, Callable[[Memory], None]]:
        """Each works through the rows of ``memory.span``."""

        def over_rows(function: Callable[[Memory, flow.Count], None]) -> Callable[[Memory], None]:
            def run(memory: Memory) -> None:
                def turn(row: flow.Count) -> flow.Count:
                    function(memory, row)
                    return row + 1

                stop = flow.host(memory.span[1])
                flow.while_loop(lambda row: row < stop, turn, flow.host(memory.span[0]))

            return run

        return {
            function.__name__: over_rows(function) for function in (self.evaluate, self.survey, self.advance)
        }

    def evaluate(self, memory: Memory, row: flow.Count) -> None:
        """Complete a sample from its position."""
        samples = memory.rows.samples
        sample = self.density.evaluate(flow.row(samples.position, row), memory.tuning.fit)
        for table, value in zip(samples[1:], sample[1:], strict=True):
            flow.set_row(table, row, value)

    def survey(self, memory: Memory, row: flow.Count) -> None:
        """Find a draw's position under the present fit, and what its gradient says about the next fit."""
        rows = memory.rows
        survey = self.density.survey(
            flow.row(rows.samples.draw, row), flow.row(rows.samples.gradient, row), memory.tuning.fit
        )
        for table, value in zip(
            (rows.samples.position, rows.unconstrained, rows.slopes), survey, strict=True
        ):
            flow.set_row(table, row, value)

    def advance(self, memory: Memory, row: flow.Count) -> None:
        """Make one transition."""
        rows, step = memory.rows, memory.tuning.step_size
        statistics = self.transition(
            memory, flow.row(rows.noise, row), Stream(*flow.row(rows.seeds, row).unbind(-1))
        )
        flow.set_row(
            rows.statistics, row, torch.stack([each.to(rows.noise.dtype) for each in statistics], -1)
        )
        for table, value in zip(rows.samples, memory.current, strict=True):
            flow.set_row(table, row, value)
        target = self.settings.target_accept_prob
        flow.when(step.adapting, lambda: step_size.update(step, statistics.acceptance_rate, target))
