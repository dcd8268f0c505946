"""One chain's draws, one at a time, as Pyro's runner asks for them."""

import copy
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import starmap
from typing import Any

import pyro
import torch
from torch import Tensor

from pyro_sshmc.messages import quoted, warn
from pyro_sshmc.model.changes import Watch
from pyro_sshmc.model.precision import FEWEST_MOVES, RECENT_DRAWS, coarse_advice, too_coarse
from pyro_sshmc.sampler.chains import Chains
from pyro_sshmc.sampler.compilation import Engine
from pyro_sshmc.sampler.dynamics import Dynamics
from pyro_sshmc.sampler.transitions.state import Statistics
from pyro_sshmc.sampler.tuned import Tuned
from pyro_sshmc.sampler.warmup.start import pack_params
from pyro_sshmc.tensors import outside_inference_mode

QUIET_DRAWS = 25
"""A model that has changed is compiled again after this many draws with no change, and twice as many next time."""
DRAWS_BETWEEN_CHECKS = 256


def watch_model(dynamics: Dynamics, arguments: Any, draw: Tensor) -> Watch:
    settings = dynamics.settings
    roots = [settings.model, settings.potential_fn, pyro.get_param_store(), *arguments]
    return Watch(dynamics.target, roots, draw)


class Stream:
    """Hands out draws that are made many at a time, and follows a model that changes between them.

    Args:
        engine: For the model as it is now.
        warmup_steps: Transitions during which the tuning adapts.
        start: A flat draw, or ``None``.
        arguments: The model's, if the user's code runs between draws and may change the model; or ``None``.
    """

    def __init__(self, engine: Engine, warmup_steps: int, start: Tensor | None, arguments: Any) -> None:
        self._dynamics, self._target = engine.dynamics, engine.dynamics.target
        self._seed = [int(torch.randint(2**62, (), device="cpu"))]
        self.chains = Chains(engine, warmup_steps, self._seed, [start])
        self._draw = self.chains.memory.current.draw[0].clone()
        """The latest that was handed out, before it was rounded to the user's dtype."""
        self.start = self._last = self._target.layout.unpack(self._draw.to(self._target.dtype, copy=True))
        self._ahead: Iterator[tuple[tuple[Tensor, ...], Tensor, Any]] = iter(())
        self._moves, self._moved = (
            self._draw.new_empty(RECENT_DRAWS, len(self._draw), dtype=self._target.dtype),
            0,
        )
        """The first draws after warm-up that were likely moves, and their number."""
        self._watch = None if arguments is None else watch_model(self._dynamics, arguments, self._draw)
        self._count = self._checked = self._written = 0
        self._changed: int | None = None
        """When the model last changed, while it runs eagerly for that reason."""
        self._quiet, self._warned = QUIET_DRAWS, False
        self.doubted = False
        """Whether the model must be checked before the next draw."""

    def next(self, params: Mapping[str, Tensor]) -> tuple[dict[str, Tensor], Any]:
        layout = self._target.layout
        written = self._watch is not None and self._writes() != self._written
        if written or any(params.get(name) is not value for name, value in self._last.items()):
            with outside_inference_mode():
                draw = pack_params(self._dynamics, params)
                if written or not torch.equal(draw, layout.pack(self._last)):
                    self._move_to(draw)
        if self._watch is not None:
            self._follow_changes(self._watch)
        self._count += 1
        values, self._draw, statistics = next(self._ahead, None) or self._advance()
        if (
            self._moved < RECENT_DRAWS
            and self._count > self.chains.warmup_steps
            and statistics.acceptance_rate > 0.5
        ):
            self._moves[self._moved] = self._draw
            self._moved += 1
        self._last = dict(zip(layout.names, values, strict=True))
        self._written = 0 if self._watch is None else self._writes()
        return dict(self._last), statistics

    def _writes(self) -> int:
        """How often the tensors of the latest draw have been changed in place."""
        return sum(value._version for value in self._last.values())

    @outside_inference_mode()
    def _advance(self) -> tuple[tuple[Tensor, ...], Tensor, Any]:
        draws, statistics = self.chains.advance(2**30 if self._changed is None else 1)
        sites = self._target.layout.unpack(draws[:, 0].to(self._target.dtype))
        rows = zip(*(site.unbind() for site in sites.values()), strict=True)
        tables = starmap(Statistics, torch.cat(statistics, 1).tolist())
        self._ahead = zip(rows, draws[:, 0].unbind(), tables, strict=True)
        if self._watch is not None:
            self._watch.settle()
        return next(self._ahead)

    def _move_to(self, draw: Tensor) -> None:
        self.chains.move_to(draw[None])
        self._draw, self._ahead = draw, iter(())

    def _check_is_due(self) -> bool:
        """For a change that the quick look misses. Most begin at once, or with the draws that count."""
        kept = self._count - self.chains.warmup_steps
        return self._count in (1, 16) or kept in (0, 1) or self._count % DRAWS_BETWEEN_CHECKS == 0

    def _follow_changes(self, watch: Watch) -> None:
        noticed = self.doubted or self._changed is not None or watch.disturbed()
        if not noticed and not self._check_is_due():
            return
        with outside_inference_mode():
            if watch.changed(self._draw):
                if not noticed:
                    self._warn_if_stale()
                if self._changed is None:
                    self._restart(jit_compile=False)
                self._move_to(self._draw)
                self._changed = self._count
            elif self._changed is not None and self._count >= self._changed + self._quiet:
                self._restart(self._dynamics.settings.jit_compile)
                self._changed, self._quiet = None, 2 * self._quiet
        self._checked, self.doubted = self._count, False

    def _restart(self, jit_compile: bool | str) -> None:
        """Go on with the same tuning, and no recording of the model as it was."""
        dynamics = copy.copy(self._dynamics)
        dynamics.settings = replace(dynamics.settings, jit_compile=jit_compile)
        state = self.chains.state()
        self.chains = Chains(Engine(dynamics), self.chains.warmup_steps, self._seed, [self._draw])
        self.chains.restore(state)

    def _warn_if_stale(self) -> None:
        first, last = (max(0, count - self.chains.warmup_steps) for count in (self._checked + 1, self._count))
        if last > first and not self._warned:
            self._warned = True
            warn(
                f"The model changed somewhere between draws {first} and {last}, and the draws up to there may be "
                "of the model as it was. Call kernel.clear_cache() after each change, for it to take effect at once."
            )

    def tuned(self) -> Tuned:
        return Tuned.of(self._dynamics, self.chains.state() | {"current.draw": self._draw[None]}, 0)

    def finish(self) -> None:
        """Warn of an unnoticed change, of wrong compiled code, and of draws that the user's dtype cannot tell apart."""
        watch, target = self._watch, self._target
        if not (watch and (self.doubted or watch.disturbed())):
            if watch and watch.changed(self._draw):
                self._warn_if_stale()
            else:
                with outside_inference_mode():
                    self.chains.finish()
        size = float(self.chains.memory.current.potential[0])
        if self._count > self.chains.warmup_steps > 0 and (
            advice := target.precision_advice(size, target.layout.unpack(self._draw))
        ):
            warn(advice)
        if self._moved >= FEWEST_MOVES:
            sites = target.layout.unpack(self._moves[: self._moved])
            if coarse := [name for name in sites if too_coarse(target.to_support(name)(sites[name])).any()]:
                warn(coarse_advice(quoted(coarse, 3), target.dtype))
