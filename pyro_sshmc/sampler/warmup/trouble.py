"""Notices a sampler that crawls, and finds the site that is the likeliest cause."""

import math
import warnings

import torch
from torch import Tensor

from pyro_sshmc.sampler.transitions.state import Memory, Statistics
from pyro_sshmc.sampler.transitions.system import System
from pyro_sshmc.sampler.warmup.prober import Prober

COLLAPSED = 1e-4
"""A tuned mass puts the posterior's scale near one, and a healthy step above a hundredth of that."""
DEEP = 8
"""A limit on the depth below this is met by healthy runs too."""


def likeliest_site(system: System, memory: Memory, prober: Prober, chain: int) -> str:
    """The site along which a few steps' distance takes the potential furthest from its tangent, or off a cliff."""
    layout, current = system.target.layout, memory.current
    pieces: dict[str, Tensor] = {}
    for block, metric in zip(system.transition.layouts, memory.tuning.metrics, strict=True):
        pieces |= block.unpack(metric.scale)
    scale = layout.pack(pieces, current.potential.shape) * memory.tuning.step_size.value[:, None]
    scale = scale * memory.rows.noise[0].sign()
    errors = current.potential.new_zeros(len(layout.names))
    for reach in (3.0, 30.0, 300.0, 3e4, 3e6):
        moves = torch.stack(
            [sign * reach * scale * layout.mask([name]) for name in layout.names for sign in (1, -1)]
        )
        found = prober.evaluate(current.position + moves).potential
        bend = found - current.potential - (moves * current.gradient).sum(-1)
        errors = bend[:, chain].abs().nan_to_num(math.inf).reshape(-1, 2).amax(-1)
        if errors.max() > 1:
            break
    return layout.names[int(errors.argmax())]


def warn_if_crawling(system: System, memory: Memory, recent: Statistics, prober: Prober) -> bool:
    """Warn if the recent steps were tiny, or most recent trajectories were cut at the greatest length."""
    step = recent.step_size.median(0).values
    saturated = (recent.reached_max_treedepth * (recent.n_steps >= 2**DEEP - 1)).mean(0)
    # The mass can shrink along with the step and hide its collapse, which then shows in the trajectories' length.
    crawling = (step < COLLAPSED) | (saturated > 0.25)
    if not crawling.any():
        return False
    chain = int(crawling.int().argmax())
    site = likeliest_site(system, memory, prober, chain)
    warnings.warn(
        f"The step size has collapsed beside the posterior's width (it is {float(step[chain]):.1e}, and "
        f"{float(saturated[chain]):.0%} of trajectories reach the greatest length), so the sampler crawls and may "
        f"not cover the posterior. The likeliest cause is site {site!r}. Look there for a hard boundary or a jump "
        "in the density, a scale that can reach zero, or a parameter that the data leave unidentified.",
        stacklevel=2,
    )
    return True
