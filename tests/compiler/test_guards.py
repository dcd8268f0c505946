"""Whatever eager code decides or raises, recorded code does too: natively, and from a tape."""

import math
from functools import partial

import pyro.distributions as dist
import pytest
import scipy.sparse
import torch
from torch.nn import functional

from pyro_sshmc.compiler import compile_functions, detours, flow, levels
from pyro_sshmc.compiler.tape import Tapes
from pyro_sshmc.distributions.elimination import eliminate
from pyro_sshmc.distributions.sparse_algebra import sparse_cholesky, sparse_solve
from tests.compiler.test_operations import FURTHER_STEPS, NATIVE, THROUGH_TORCH

TABLE = torch.arange(5.0, dtype=torch.float64)
EYE = torch.eye(2, dtype=torch.float64)


class Decider:
    calls = 0

    @flow.guarded
    def __call__(self, x):
        self.calls += 1
        total = x[0].sin() if x[0] > 0 else x[0] ** 2
        total = total + TABLE[x[1].long()]
        total = total + dist.Exponential(TABLE[1], validate_args=True).log_prob(x[2])
        try:
            total = total + torch.linalg.cholesky(EYE + (1 - EYE) * x[3]).sum()
        except torch.linalg.LinAlgError:
            total = total - 7
        return total + x[x > 10].sum()


@pytest.fixture(scope="module")
def compiled():
    decider, memory = Decider(), (torch.full((4,), 0.5, dtype=torch.float64), TABLE[0].clone())
    return decider, memory, compile_functions({"run": lambda own: own[1].copy_(decider(own[0]))}, memory)


@pytest.fixture(params=["native", "tape"])
def recorded(request, compiled):
    decider, memory, program = compiled
    if request.param == "tape":
        tapes = Tapes()
        tapes.call("key", decider, (torch.full_like(memory[0], 0.5),))
        return decider, lambda x: tapes.call("key", decider, (x,))
    run = program.bind(memory)
    return decider, lambda x: (memory[0].copy_(x), run("run"), memory[1])[-1]


@pytest.mark.parametrize(
    ("point", "leaves"),
    [([2, -3, 1, -0.9], False), ([-2, 0, 1, 0], True), ([2, 0, 1, 1.5], True), ([12, 4, 11, 0], True)],
)
def test_a_point_off_the_recorded_path_is_evaluated_eagerly(recorded, point, leaves):
    (decider, evaluate), x = recorded, torch.tensor(point, dtype=torch.float64)
    expected, before = decider(x), decider.calls
    torch.testing.assert_close(evaluate(x), expected)
    assert decider.calls - before == leaves


@pytest.mark.parametrize(
    ("point", "error"), [([1, 5, 1, 0], IndexError), ([1, -6, 1, 0], IndexError), ([1, 0, -1, 0], ValueError)]
)
def test_what_eager_code_raises_is_raised(recorded, point, error):
    with pytest.raises(error):
        recorded[1](torch.tensor(point, dtype=torch.float64))


UNUSUAL = {
    "embedding": lambda x: functional.embedding(x.long(), TABLE[:, None]),
    "split": lambda x: TABLE.tensor_split(x.long()[None])[0],
    "quotient": lambda x: 7 // (x.long() + 1) + 7 % (x.long() - 7),
    "inverse": lambda x: torch.cholesky_inverse(EYE * x.relu()),
    "partial_factor": lambda x: torch.linalg.cholesky_ex(EYE + (1 - EYE) * x).L,
    "checked_factor": lambda x: torch.linalg.cholesky_ex(EYE * x, check_errors=True).L,
    "unused_index": lambda x: (TABLE[x.long()], x)[1],
    "assertion": lambda x: (torch._assert_async(x < 3), x)[1],
}


def test_other_operations_fail_where_they_do_eagerly():
    def catching(function, x):
        try:
            return function(x).sum().to(x.dtype)
        except (IndexError, RuntimeError):
            return x - 100

    guarded = {name: flow.guarded(partial(catching, function)) for name, function in UNUSUAL.items()}
    memory, tapes = (TABLE[1] / 2, TABLE[0].clone()), Tapes()
    steps = {name: lambda own, f=function: own[1].copy_(f(own[0])) for name, function in guarded.items()}
    run = compile_functions(steps, memory).bind(memory)
    for point in (0.5, 2.5, -1.5, 7.0):
        x = memory[0].fill_(point)
        for name, function in guarded.items():
            run(name)
            found = {name: (memory[1], tapes.call(name, function, (x,)))}
            torch.testing.assert_close(found, {name: (function(x),) * 2})


def test_a_path_that_is_often_taken_gets_a_recording_of_its_own(compiled):
    (decider, memory, program), complaints = compiled, []
    run = program.bind(memory, detours.Host(complain=lambda *args: complaints.append(args)))
    before = decider.calls
    for k in range(3 * detours.WORTH_RECORDING):
        memory[0].copy_(torch.tensor([-1 - k / 64, 1, 1, 2]))
        run("run")
        assert math.isclose(memory[1], (1 + k / 64) ** 2 - 7)
    assert decider.calls - before == detours.WORTH_RECORDING + 1
    ((reason, share),) = complaints
    assert "test_guards.py, line" in reason and share == 1


def test_tapes_give_the_values_and_gradients_of_every_operation():
    further = [lambda x, step=step: step(x, x.flip(0).cos()) for step in FURTHER_STEPS]
    for function in (*NATIVE.values(), *THROUGH_TORCH.values(), *further):
        calls = []

        def evaluate(x, function=function, calls=calls):
            calls.append(x := x.detach().requires_grad_())
            value = function(x)
            return value.detach(), torch.autograd.grad(value.sin().sum(), x)[0]

        tapes = Tapes()
        for x in torch.randn(3, 3, 4, dtype=torch.float64):
            found = tapes.call("key", evaluate, (x,))
        assert len(calls) == 1
        torch.testing.assert_close(found, evaluate(x), rtol=1e-6, atol=1e-6, equal_nan=True)


@pytest.mark.parametrize("batch", [(), (2,)])
def test_a_tape_takes_a_shallow_sparse_factor_by_levels(batch):
    """Pairs of coordinates that all meet the same three, against the operators' own dense panels."""
    mask = torch.block_diag(*[torch.ones(2, 2)] * 40, torch.ones(3, 3))
    mask[-3:] = mask[:, -3:] = 1
    pattern = eliminate(scipy.sparse.csc_array(mask.numpy()), math.inf)
    assert levels._levels(*pattern.tables[:2], mask)

    def evaluate(values):
        values = values.detach().requires_grad_()
        lower, sound = sparse_cholesky(values, pattern)
        x = sparse_solve(lower, sparse_solve(lower, values[..., :83], pattern), pattern, transposed=True)
        return x.detach(), sound, torch.autograd.grad(x.sin().sum() + lower.sin().sum(), values)[0]

    tapes, diagonal = Tapes(), torch.from_numpy(pattern.rows == pattern.columns)
    for weight in (20, 30, 0.1):  # The last matrix is not positive definite.
        values = (torch.rand(*batch, len(diagonal)).double() + weight * diagonal,)
        torch.testing.assert_close(tapes.call("key", evaluate, values), evaluate(*values))
