"""The time of a gradient in sampling, tree and all."""

import os
import sys
import time
import warnings
from unittest import mock

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import NUTS

from benchmarks.measures import markdown_table
from pyro_sshmc import SSHMC, examples

DEPTH = 5
FULL_TREES = {"step_size": 1e-6, "adapt_step_size": False, "max_tree_depth": DEPTH}
"""With so short a step no trajectory turns, so each takes the same number of gradients."""


def _compare(kernels, args, draws, rounds=10):
    """The kernels take turns, and each one's best round counts."""
    torch.set_num_threads(1)
    best = dict.fromkeys(kernels, float("inf"))
    with pyro.validation_enabled(False):
        for kernel in kernels.values():
            kernel.setup(0, *args)
        params = {name: kernel.sample(kernel.initial_params) for name, kernel in kernels.items()}
        for _ in range(rounds):
            for name, kernel in kernels.items():
                began = time.perf_counter()
                for _ in range(draws):
                    params[name] = kernel.sample(params[name])
                best[name] = min(best[name], 1e6 * (time.perf_counter() - began) / (draws * (2**DEPTH - 1)))
    unit = next(iter(best.values()))
    print(
        markdown_table(
            ["", "µs a gradient", "Ratio"], [[name, each, each / unit] for name, each in best.items()]
        )
    )


def no_compiler():
    """Radon with no C++ compiler, against Pyro's NUTS."""
    model, args, _ = examples.radon()
    kernels = {
        "Pyro's NUTS": NUTS(model, **FULL_TREES),
        "SSHMC, jit_compile=False": SSHMC(model, jit_compile=False, **FULL_TREES),
        "SSHMC, no compiler": SSHMC(model, jit_compile=True, **FULL_TREES),
    }
    with (
        mock.patch.dict(os.environ, PATH="", CXX=""),
        mock.patch.dict(sys.modules, ziglang=None),
        warnings.catch_warnings(action="ignore"),
    ):
        _compare(kernels, args, draws=1)
    assert not kernels["SSHMC, no compiler"].compiled


def _weights(x):
    return pyro.sample("w", dist.Normal(x.new_zeros(x.shape[1], 3), 1.0).to_event(2))


def _with_categorical(x, y):
    logits = x @ _weights(x)
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Categorical(logits=logits), obs=y)


def _by_hand(x, y):
    scores = [x @ column for column in _weights(x).unbind(1)]
    top = scores[0].maximum(scores[1]).maximum(scores[2]).detach()
    chosen = sum((y == k).to(x.dtype) * score for k, score in enumerate(scores))
    pyro.factor("y", (chosen - top - sum((score - top).exp() for score in scores).log()).sum())


def categorical():
    """A likelihood of three classes on 1,000 rows, against the same written out by hand."""
    torch.manual_seed(0)
    models = {"By hand": _by_hand, "Categorical": _with_categorical}
    kernels = {name: SSHMC(model, jit_compile=True, **FULL_TREES) for name, model in models.items()}
    _compare(kernels, (torch.randn(1000, 4, dtype=torch.float64), torch.randint(3, (1000,))), draws=256)
