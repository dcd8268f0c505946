"""Python's loops are rolled up again, and a scan is recorded once."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch

from pyro_sshmc import SSHMC, ParallelMCMC, scan
from pyro_sshmc.compiler import CompilationError, compile_functions, flow, rolling, source
from pyro_sshmc.distributions.recurrence import linear_recurrence
from tests.compiler.test_operations import NATIVE, WIDE, compare
from tests.sampler.support import assert_matches_grid

SERIES = WIDE.flatten()


def filtered(x, steps):
    """Reads a latent series, a table and Python's numbers step by step, and writes into a tensor."""
    series, state = (SERIES[:steps, None] * x[0, :2]).sin(), x[1, :2]
    out = torch.zeros(steps, dtype=x.dtype)
    for t in range(2, steps):
        window = series[t - 2 : t].sum() * SERIES[t * t % 31] + SERIES[t - 2 : t].flip(0) @ state
        state = (state * x[2, 0] + series[t] * (0.5 + t / steps) + window).tanh()
        out[t] = state.sum() + out[t - 1] / 2
    return out


def test_the_code_of_a_python_loop_does_not_grow_with_it():
    assert compare({"loop": lambda x: filtered(x, 110)}).statements < 400  # Written out, it has 5,000.


def test_any_repeats_may_be_rolled_and_any_code_cut_into_pieces(monkeypatch):
    """With the limits this low, chance likenesses are rolled too, between operands that share memory."""
    for name, value in {"SHORTEST_BLOCK": 0, "FEWEST_TURNS": 2, "LEAST_SAVING": 1}.items():
        monkeypatch.setattr(rolling, name, value)
    monkeypatch.setattr(source, "LONGEST_FUNCTION", 0)
    monkeypatch.setattr(source, "PIECE", 20)
    compare({name: NATIVE[name] for name in ("writes", "scatters", "padded series", "factors", "joins")})


def closing_over(x, steps=40):
    """The step uses two latent values of which one comes from the other, and an integer as an index."""
    first = x[0].tanh()
    second = first * x[1]

    def step(carry, inputs):
        level = (carry["level"] * first + second[inputs[1]] * inputs[0]).sin()
        return {"count": carry["count"] + 1, "level": level}, (level.sum() / (1 + carry["count"]), None)

    start = {"level": x[2], "count": torch.tensor(0)}
    last, (ys, _) = scan(step, start, (SERIES[:steps] * x[0, 0], torch.arange(steps) % 4))
    return torch.cat([last["level"], ys])


def nested(x):
    def outer(total, row):
        inner, path = scan(
            lambda value, entry: ((value * entry + total).cos(), value), row.sum(), row * x[0, 0]
        )
        return total + inner, path

    total, paths = scan(outer, 0.0, x)
    return total + paths


def through_a_custom_function(x):
    gain = x[0].tanh()
    return scan(lambda state, row: (linear_recurrence(gain, state + row), None), x[1], x)[0]


def test_a_scan_has_the_values_and_gradients_of_its_loop():
    unused = lambda x: scan(lambda total, row: (total + row.exp(), row * total), x[0], x)[0]  # noqa: E731
    compare({each.__name__: each for each in (closing_over, nested, through_a_custom_function, unused)})


def with_gaps(x, steps=12):
    """The step asks Python about its row of data."""

    def step(level, value):
        return level if value.isnan() else (level * x[0]).sin() + math.exp(value), level

    return scan(step, x[1], SERIES[:steps].where(torch.arange(steps) % 3 > 0, torch.nan))[1]


def test_a_scan_whose_step_reads_its_data_is_written_out_up_to_the_limit(monkeypatch):
    compare({"gaps": with_gaps})
    monkeypatch.setattr("pyro_sshmc.compiler.scan.MOST_OPERATIONS", 100)
    with pytest.raises(CompilationError, match=r"step by step.*torch.where.*test_loops.py, line"):
        compare({"long": lambda x: scan(lambda level, v: (level * math.exp(v), None), x, SERIES)[0]})


def test_a_scan_that_branches_on_its_data_never_leaves_native_code():
    calls = []

    @flow.guarded
    def total(x):
        calls.append(x)
        return scan(lambda level, value: (level + x if value > 0 else level / 2, None), x, SERIES[::60])[0]

    memory = SERIES[:2].clone(), SERIES[:2].clone()
    run = compile_functions({"run": lambda own: own[1].copy_(total(own[0]))}, memory).bind(memory)
    memory[0].normal_()
    run("run")
    assert len(calls) == 1
    torch.testing.assert_close(memory[1], total(memory[0]))


def test_a_scan_is_a_plain_loop():
    total, running = scan(lambda total, x: (total + x, total + x), 0.0, SERIES)
    torch.testing.assert_close((total, running), (SERIES.sum(), SERIES.cumsum(0)))


@pytest.mark.parametrize(
    ("step", "xs", "message"),
    [
        (lambda c, x: (c.expand(2), x), SERIES, r"carry changes from a tensor of shape \(\).*shape \(2,\)"),
        (lambda c, x: (c.long(), x), SERIES, "carry changes.*float64 to.*int64"),
        (lambda c, x: ((c, c), x), SERIES, "carry.*changes its structure"),
        (lambda c, x: (c, x.expand(1 + int(x > 0))), SERIES, "y changes"),
        (lambda c, x: c, SERIES, r"must return \(carry, y\)"),
        (lambda c, x: (c, x), (SERIES, SERIES[1:]), "one length"),
        (lambda c, x: (c, x), None, "torch.arange"),
        (lambda c, x: (c, pyro.sample("z", dist.Normal(c, 1.0))), SERIES, "samples at site 'z'"),
    ],
)
def test_a_bad_scan_says_what_is_wrong(step, xs, message):
    def model():
        scan(step, pyro.sample("start", dist.Normal(SERIES[0], 1.0)), xs)

    with pytest.raises((TypeError, RuntimeError), match=message):
        SSHMC(model).setup(0)


def test_a_scan_compiles_for_a_batch_of_chains_in_single_precision():
    """The carry starts as a single-precision constant, and the sampler computes in double."""

    def model(y):
        weight = pyro.sample("weight", dist.Uniform(0.0, 1.0))
        forecasts = scan(lambda level, x: (level + weight * (x - level), level), torch.zeros(()), y)[1]
        pyro.sample("y", dist.Normal(forecasts, 0.3).to_event(1), obs=y)

    y, grid = SERIES[::40].float(), torch.linspace(0, 1, 401, dtype=torch.float64)
    mcmc = ParallelMCMC(SSHMC(model), 500, 100, 2, "vectorized", 0, disable_progbar=True, warn=False)
    mcmc.run(y)
    level, log_density = torch.zeros_like(grid), 0
    for x in y:
        level, log_density = level + grid * (x - level), log_density - (x - level) ** 2 / 0.18
    assert mcmc.kernel.compiled
    assert_matches_grid(mcmc.get_samples()["weight"].double(), grid, log_density)
