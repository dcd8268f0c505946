"""A recording is a bet that the model does the same everywhere. These checks compare it with eager code."""

import inspect
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_sshmc.compiler import CompilationError, flow
from pyro_sshmc.compiler.trees import map_leaves
from pyro_sshmc.geometry.rescaling import Fit
from pyro_sshmc.messages import quoted
from pyro_sshmc.model import Prior, Target
from pyro_sshmc.model.target import Run
from pyro_sshmc.sampler.dynamics import Dynamics
from pyro_sshmc.sampler.transitions.density import Density
from pyro_sshmc.sampler.transitions.state import Memory, Sample
from pyro_sshmc.sampler.transitions.uniforms import draw_seeds

Binder = Callable[[Memory], Callable[[str], None]]
"""From a memory, a way to run the dynamics' functions on it by name."""
Eager = Callable[..., Callable[[str], None]]
"""A binder of eager code, which also takes ``tapes``."""
ROUNDINGS = 256
"""Sums in another order differ by up to this many times the machine epsilon."""
NEGLIGIBLE = 1e-2
"""An error in the log density that no run could detect."""
NOISE_MARGIN = 30
"""Times what eager results move by when their input is rounded again."""
PLACES = ((1.0, 0.5), (1.0, 0.05), (0.5, 0.05), (0.1, 0.05), (0.0, 0.05))
"""Where to compare: at a multiple of the start, and at a random distance from there."""


def probe(dynamics: Dynamics, start: Sample, share: float, distance: float) -> Memory:
    """Memory for a short, gentle transition from a fresh point."""
    memory = dynamics.allocate(len(start.position))
    generator = torch.Generator(start.position.device).manual_seed(round(1000 * distance + 10 * share))
    rows, tuning = memory.rows, memory.tuning
    flow.assign((memory.current, [table[0] for table in rows.samples]), (start, start))
    rows.noise[0].normal_(generator=generator)
    rows.seeds[0] = draw_seeds(rows.seeds.shape[1:-1], generator)
    rows.samples.position[0] = share * start.position + distance * rows.noise[0]
    amounts = (torch.empty_like(start.position).uniform_(0, distance, generator=generator) for _ in range(2))
    flow.assign(tuning.fit, dynamics.rescaling.diagonal_fit(*amounts))
    for part in (tuning.fit.coupling, tuning.fit.tempering):
        part.uniform_(0, distance, generator=generator).div_(1 + start.position.abs().sum())
    tuning.max_depth.fill_(1)
    return memory


def _tolerance(energy: Tensor, rounding: float) -> Tensor:
    """Absolute but for rounding, so that a large likelihood hides no small term."""
    return rounding ** (1 / 3) + ROUNDINGS * rounding * energy.abs()


def _nudged(position: Tensor, rounding: float) -> Iterator[Tensor]:
    for frequency in (1, 2):
        wobble = (frequency * torch.arange(1, position.shape[-1] + 1).to(position)).sin()
        yield position + 8 * rounding * wobble * (1 + position.abs())


def differing_terms(target: Target, recorded_at: Tensor, draw: Tensor, rounding: float) -> list[str]:
    """The terms of the log density that a recording made at one draw gets wrong at another."""
    # The sites of a long loop are taken apart only to name one, since recording each by itself is slow.
    summed = _differing(target, target.total, recorded_at, draw, rounding)
    return summed and (_differing(target, target.run, recorded_at, draw, rounding) or summed)


def _differing(
    target: Target, run: Callable[..., Run], recorded_at: Tensor, draw: Tensor, rounding: float
) -> list[str]:
    names: list[str] = []

    def terms(point: Tensor) -> Tensor:
        pieces = target.layout.unpack(point)

        def assign(prior: Prior) -> Tensor:
            value = pieces[prior.name]
            return prior.transform.inv(value) if target.sites[prior.name].moving_support else value

        found = run(assign).terms
        names[:] = found
        return torch.stack([term.to(point.dtype) for term in found.values()])

    with suppress(Exception):  # Then the totals alone decide.
        from pyro_sshmc.compiler.tape import record

        (found,) = record(terms, (recorded_at,)).script(draw.clone()) or []
        expected = terms(draw)
        wrong = found.isfinite() & ~((found - expected).abs() < _tolerance(expected, rounding))
        return [name for name, flag in zip(names, wrong.tolist(), strict=True) if flag]
    return []


class Judge(NamedTuple):
    """Decides whether recorded code has the right potential at a point."""

    dynamics: Dynamics
    start: Sample
    """Where the code was recorded."""
    rounding: float
    """The machine epsilon of the narrowest type that it computes in."""

    def doubts(self, expected: Tensor, found: Tensor) -> Tensor:
        """Where potentials differ, or are so large that their rounding could hide a term."""
        agree = (expected - found).abs() < _tolerance(expected, self.rounding)
        return found.isfinite() & ~(agree & (ROUNDINGS * self.rounding * expected.abs() < NEGLIGIBLE))

    def fault(self, found: Sample, fit: Fit) -> str | None:
        """What is wrong with one chain's sample, in words. Noise that eager code shares is no fault."""
        evaluate = self.dynamics.density.evaluate
        expected = evaluate(found.position, fit)
        error, allowed = (
            (expected.potential - found.potential).abs(),
            _tolerance(expected.potential, self.rounding),
        )
        differs = not error < allowed
        if differs and expected.potential.isfinite():
            if not (evaluate(found.position, fit).potential - expected.potential).abs() < allowed:
                return "the model gives another log density at every call: it keeps state, or draws random numbers"
            others = (evaluate(each, fit).potential for each in _nudged(found.position, self.rounding))
            noise = max(float((each - expected.potential).abs().nan_to_num(torch.inf)) for each in others)
            differs = bool(error > allowed + NOISE_MARGIN * noise)
        names = differing_terms(self.dynamics.target, self.start.draw[0], found.draw[0], self.rounding)
        if names:
            return (
                f"compiled and eager results differ in the log density of {quoted(names)}: the model hides a "
                "computation there from torch"
            )
        if differs:
            return (
                f"compiled and eager results differ by {float(error):.3g} in the log density: the model has "
                "changed since it was recorded, hides a computation from torch, or loses its digits to rounding there"
            )
        return None

    def first_fault(self, expected: Tensor, found: Sample, fit: Fit) -> str | None:
        """Look into the worst of some points of one chain, if any is in doubt."""
        doubts = self.doubts(expected, found.potential)
        if not doubts.any():
            return None
        excess = (expected - found.potential).abs() / _tolerance(expected, self.rounding)
        worst = int(torch.where(doubts, excess.nan_to_num(torch.inf), -1).argmax())
        return self.fault(Sample(*(part[worst : worst + 1] for part in found)), fit)


class _RecordedDensity:
    """Stands in for the density, as ``flow.tapes``, so that an eager transition need not run the model."""

    def __init__(self, memory: Memory, recorded: Binder) -> None:
        self._memory, self._run = memory, recorded(memory)

    def call(self, key: Any, function: Callable[..., Any], args: tuple[Any, ...]) -> Any:
        if key[0] is not inspect.unwrap(Density.evaluate):
            return function(*args)
        samples = self._memory.rows.samples
        flow.assign((samples.position[0], self._memory.tuning.fit), args)
        self._run("evaluate")
        return Sample(*(table[0].clone() for table in samples))


class Trial:
    """The dynamics' functions, run once each on a probe."""

    def __init__(self, dynamics: Dynamics, memory: Memory, bind: Binder) -> None:
        self._dynamics, self.memory, self._run = dynamics, memory, bind(memory)
        self._run("evaluate")
        self.sample = Sample(*(table[0].clone() for table in memory.rows.samples))

    def results(self, gradient: Tensor, stepper: Binder | None) -> list[Tensor]:
        """All that the functions give, with a row for each chain.

        The gradient sets the size of the transition's step, and ``stepper``, if given, makes the transition.
        """
        memory, layout = self.memory, self._dynamics.target.layout
        rows, found = memory.rows, [self.sample.potential, self.sample.draw]
        found += layout.unpack(self.sample.gradient).values()
        flow.assign(memory.current, self.sample)
        self._run("survey")
        found += [rows.samples.position[0].clone(), rows.slopes[0].clone()]
        # A long trajectory of fixed length would take an eager age, and magnify rounding errors.
        if (self._dynamics.settings.num_steps or 0) <= 64:
            memory.tuning.step_size.value.copy_(0.01 / (1 + gradient.abs().amax(-1).nan_to_num(1, 1)))
            (stepper(memory) if stepper else self._run)("advance")
            found += [*(table[0] for table in rows.samples), rows.statistics[0]]
        return found


def _agree(expected: list[Tensor], found: list[Tensor], noisy: list[Tensor], rounding: float) -> bool:
    """``noisy`` holds eager results that differ from those expected by rounding alone."""
    for wanted, own, other in zip(expected, found, noisy, strict=True):
        known = wanted.isfinite() & other.isfinite()
        allowed = (
            rounding ** (1 / 3) * (1 + wanted[known].norm()) + NOISE_MARGIN * (wanted - other)[known].norm()
        )
        if not (wanted - own)[known].norm() <= allowed:
            return False
    return True


def _agrees_at(
    place: tuple[float, float], judge: Judge, eager: Eager, recorded: Binder, expected: Trial | None
) -> bool:
    fresh = partial(probe, judge.dynamics, judge.start, *place)
    expected = expected or Trial(judge.dynamics, fresh(), eager)
    reference = expected.sample
    defined = reference.potential.isfinite() & reference.gradient.isfinite().all(-1)
    if not defined.any():
        return False
    found, chain = Trial(judge.dynamics, fresh(), recorded), int(defined.int().argmax())
    potential, sample, fit = map_leaves(
        lambda part: part[chain : chain + 1], (reference.potential, found.sample, expected.memory.tuning.fit)
    )
    if fault := judge.first_fault(potential, sample, fit):
        raise CompilationError(fault)

    # The density is compared by itself, so the eager transition may take it from the recording.
    stepper = partial(eager, tapes=_RecordedDensity(fresh(), recorded))

    def results(trial: Trial) -> list[Tensor]:
        found_here = trial.results(reference.gradient, None if trial is found else stepper)
        return [each[defined] for each in found_here]

    wanted, own = results(expected), results(found)
    if _agree(wanted, own, wanted, judge.rounding):
        return True
    memory = fresh()
    memory.rows.samples.position[0] = next(_nudged(reference.position, judge.rounding))
    return _agree(wanted, own, results(Trial(judge.dynamics, memory, eager)), judge.rounding)


def compare(judge: Judge, eager: Eager, recorded: Binder, first: Trial | None, wanted: int) -> None:
    """Compare at fresh points until enough agree. Only a wrong potential is fatal at any one of them.

    Args:
        judge: For the recording.
        eager: The code to trust.
        recorded: The code to check.
        first: The eager trial at the first place, if it ran.
        wanted: How many points should agree. Where others are ill-conditioned, one will do.

    Raises:
        CompilationError: If the recording is not to be trusted.
    """
    agreed = 0
    for place in PLACES:
        # A model that raises here will do so again if a chain comes this way.
        with suppress(IndexError, RuntimeError):
            agreed += _agrees_at(place, judge, eager, recorded, first if place is PLACES[0] else None)
        if agreed == wanted:
            return
    if not agreed:
        raise CompilationError(
            f"compiled and eager results differ at each of {len(PLACES)} fresh points: a gradient of the model is "
            "hidden from torch, or is too ill-conditioned for its precision"
        )


class Audit:
    """Keeps a batch's most extreme draws, where a recording is likeliest to be wrong, and checks it at those."""

    def __init__(self, judge: Judge, points: int) -> None:
        self._judge, self._points = judge, points
        layout = judge.dynamics.target.layout
        starts = [sum(layout.sizes[:k]) for k in range(len(layout.sizes))]
        # Each site's first coordinate, from the smallest site up; then whatever others there is room for.
        firsts = [start for size, start in sorted(zip(layout.sizes, starts, strict=True)) if size]
        self._columns = list(dict.fromkeys([*firsts, *range(min(points, layout.size))]))[: (points - 1) // 2]
        self._kept: tuple[Tensor, Tensor] | None = None

    def note(self, positions: Tensor, potentials: Tensor) -> None:
        """Both have leading dimensions (draws, chains)."""
        if self._kept:
            positions, potentials = map(torch.cat, zip(self._kept, (positions, potentials), strict=True))
        values = positions[..., self._columns]
        rows = torch.cat([potentials[..., None], values, -values], -1).argmax(0).t()
        self._kept = positions.take_along_dim(rows[..., None], 0), potentials.take_along_dim(rows, 0)

    def fault(self, evaluate: Callable[[Tensor], Sample], fits: Fit) -> str | None:
        """Check the draws noted since the last call. ``evaluate`` runs the recorded code on them."""
        if self._kept is None:
            return None
        found, self._kept = evaluate(self._kept[0]), None
        for chain in range(min(found.potential.shape[1], self._points)):
            own = Sample(*(table[:, chain] for table in found))
            fit = map_leaves(itemgetter(slice(chain, chain + 1)), fits)
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "There is a performance drop")  # From vmap.
                many = map_leaves(lambda part: part.expand(len(found.potential), *part.shape[1:]), fit)
                expected = self._judge.dynamics.density.evaluate(own.position, many).potential
            if fault := self._judge.first_fault(expected, own, fit):
                return fault
        return None
