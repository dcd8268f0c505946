"""Compiled values and gradients against eager torch."""

import math
import pickle
import random
import shutil
from collections import deque

import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st
from torch.distributions import biject_to, constraints
from torch.nn import functional

from pyro_sshmc.compiler import CompilationError, compile_functions, flow
from pyro_sshmc.distributions import AR1
from pyro_sshmc.distributions.recurrence import information_recurrence, linear_recurrence

GROUP = torch.tensor([2, 0, 2, 1, -1, 0] * 20)
MASK = torch.tensor([[True, False, True, True], [False, False, True, False], [True, True, False, True]])
WIDE = torch.linspace(-1, 1, 60 * 12, dtype=torch.float64).reshape(60, 12).sin()


def covariance(x):
    return x @ x.mT + torch.eye(x.shape[-2], dtype=x.dtype)


def written_through_views(x):
    out = torch.zeros(4, 5, dtype=x.dtype)
    out[1:, :4] = x
    before = out * 2
    out.t()[0].mul_(3)
    out[0] += x.sum()
    out.diagonal().add_(1)
    out[:3, :4][MASK] = x[0, 0]
    return out + before


def constant_changed_after_use(x):
    weights = torch.arange(4.0, dtype=x.dtype)
    first = x.detach() * weights
    weights += 1
    return first + x * weights


def many_factors(x):
    lower = torch.linalg.cholesky(covariance(x.reshape(2, 3, 2)))
    left = torch.linalg.solve_triangular(lower, x[:, :2], upper=False)
    return left + torch.linalg.solve_triangular(lower[0].mT, x[:2, :3], upper=True, left=False).mT


def many_tiny_factors(x):
    """Enough for the batch to become the fastest dimension."""
    blocks = (WIDE * x.flatten()).sin().reshape(3, 20, 3, 4)
    lower = torch.linalg.cholesky(covariance(blocks))
    solved = torch.linalg.solve_triangular(lower, blocks, upper=False)
    shared = torch.linalg.solve_triangular(lower[0, 0].mT, solved[..., :1], upper=True)
    right = torch.linalg.solve_triangular(lower.mT, solved.mT, upper=True, left=False)
    tall = blocks.mT.diagonal(0, -1, -2) + blocks.diagonal(0, -2, -1) + blocks.diagonal(1, -2, -1)
    table = lower.diagonal(0, -2, -1).log() + (lower @ shared)[..., 0] + tall + (right @ lower).amax(-2)
    return table.reshape(-1, 9)[GROUP[:20]] + table.flip(1).sum(-1).t().repeat(1, 3)


def padded_series(x):
    """Long enough for padding to become a choice inside a loop."""
    series = (WIDE @ x.flatten()).sin()
    table = series[:, None] * x[0]
    level = torch.cat([x[0, :1], x[0, 1].expand(58), x[0, 2:3]])
    shifted = functional.pad(series, (2, -2), value=3.0) * functional.pad(series, (-1, 1)) + level
    down = functional.pad(table, (0, 0, 1, -1)) + functional.pad(series[:, None].expand(60, 4), (0, 0, -3, 3))
    across = functional.pad(table.t()[:, 5:-1].exp(), (2, 4)).t()
    return (
        shifted[:, None] + down * across + series[-1] * table[7] + series[-50:99:2].sum() + series[70:].sum()
    )


def thin_products(x):
    data = WIDE.reshape(180, 4)
    moving = data * x[1]
    rows = data @ x[0] + (moving @ x[2, :, None])[:, 0] + (x[:1] @ data.t())[0] + moving[:, :1] @ x[0, :1]
    return rows.tanh() @ moving + (data[None] @ x[None, 0, :, None]).sin().sum()


def long_recurrences(x):
    """Of each length modulo the four steps that compiled code takes at once."""
    gain, drive = (WIDE @ x.flatten()).sin().reshape(2, 30), (WIDE.flip(1) @ x.flatten()).reshape(2, 30)
    parts = [
        linear_recurrence(gain[:, :length], drive[:, :length], reverse)
        for length in (1, 27, 28, 30)
        for reverse in (False, True)
    ]
    return torch.cat([*parts, information_recurrence(drive**2, gain**2, 1e9 * drive.exp())], 1)


def likelihoods(x):
    loc, scale, counts = x[0], x[1].exp(), torch.tensor([0.0, 1, 3, 7], dtype=x.dtype)
    terms = [
        dist.StudentT(scale + 1, loc, scale).log_prob(counts),
        dist.Poisson(scale).log_prob(counts),
        dist.NegativeBinomial(scale, logits=loc).log_prob(counts),
        dist.Binomial(9, probs=loc.sigmoid()).log_prob(counts),
        dist.BetaBinomial(scale, x[2].exp(), 9).log_prob(counts),
        dist.Bernoulli(logits=30 * loc).log_prob(counts.clamp_max(1)),
        dist.Geometric(loc.sigmoid()).log_prob(counts),
        dist.Multinomial(11, x.softmax(1)[0]).log_prob(counts).expand(4),
        dist.Weibull(scale, x[2].exp()).log_prob(counts + 1),
        dist.ZeroInflatedPoisson(scale, gate_logits=loc).log_prob(counts),
        dist.Categorical(logits=x.t()).log_prob(torch.tensor([0, 2, 1, 1])),
        dist.OrderedLogistic(loc, scale.cumsum(0)).log_prob(torch.tensor([0, 4, 1, 2])),
    ]
    return torch.stack(terms)


NATIVE = {
    "arithmetic": lambda x: (
        (2 - x) / (x**2 + 1) * x[0] - torch.add(x, x[:, :1], alpha=3) + (x.abs() + 1) ** -1.5
    ),
    "functions": lambda x: (
        x.sin() + x.tanh() * x.expm1() + x.erf() + x.atan() + (x * x).log1p() + x.exp() ** x
    ),
    "gamma": lambda x: (5 * x).lgamma() + (5 * x).digamma() + (20 * x.abs()).polygamma(1),
    "normal tails": lambda x: torch.special.log_ndtr(20 * x) + torch.special.erfcx(20 * x.abs()),
    "logistic": lambda x: functional.softplus(30 * x) + functional.logsigmoid(400 * x) + x.sigmoid().logit(),
    "choices": lambda x: (
        x.where(MASK, x[0]).clamp(-0.5, 0.5) + x.maximum(x[1]) + x.relu().masked_fill(x > 1, 2.0)
    ),
    "reductions": lambda x: (
        x.sum(0) * x.mean() + x.amax(1, True) + x.min(0).values + x.prod(0) + x.norm(dim=0)
    ),
    "broadcast sums": lambda x: (
        x[0].expand(5, 2, 4).exp().sum((0, 1)) + x[0, 0].expand(6).log1p().nan_to_num().sum()
    ),
    "softmax": lambda x: x.softmax(0) + x.log_softmax(1) + x.logsumexp(0) + x.logaddexp(x[0]),
    "reshapes": lambda x: (
        (x[0].expand(3, 4) * 2).reshape(2, 6) + x.t().reshape(2, 6) + x.flip(1).view(6, 2).t()
    ),
    "joins": lambda x: torch.cat([x[:, ::2], functional.pad(x, (1, -2), value=3.0), x.repeat(1, 2)], 1),
    "triangles": lambda x: x.tril() + x.triu(1) + x[0].diag_embed()[:3] + x[:, :3].trace(),
    "groups": lambda x: x[GROUP] * x[GROUP, GROUP][:, None] + x.t()[:, GROUP].t() + x[MASK].sum(),
    "separated indices": lambda x: x.reshape(3, 2, 2)[GROUP[:4], :, GROUP[:4] % 2],
    "moving indices": lambda x: x[x[0].abs().long() % 3] + x.gather(1, x.max(1, True).indices).sum(),
    "scatters": lambda x: x.index_add(0, GROUP[:3], x * x).scatter(1, GROUP[:3, None], x[:, :1].exp()),
    "scans": lambda x: x.cumsum(0) + x.cumprod(1) + (x * MASK).cumprod(0),
    "products": lambda x: (x @ x.t() @ x).sum(0) + WIDE[:4] @ x.flatten() + torch.einsum("ij,ik->k", x, x),
    "factors": many_factors,
    "many tiny factors": many_tiny_factors,
    "writes": written_through_views,
    "changed constant": constant_changed_after_use,
    "mixed precision": lambda x: (x * torch.arange(4) + (x > 0) + torch.ones(4) / 3) * x.floor().long(),
    "empty": lambda x: x[:0].sum() + torch.cat([x[:0], x]) + x[GROUP[:0]].sum(0),
    "simplex": lambda x: dist.Dirichlet(x[0].exp()).log_prob(biject_to(constraints.simplex)(x[:, :3])),
    "correlations": lambda x: dist.LKJCholesky(3, x[0, 0].exp()).log_prob(
        biject_to(constraints.corr_cholesky)(x.t())
    ),
    "multivariate": lambda x: dist.MultivariateNormal(x[:, 0], precision_matrix=covariance(x)).log_prob(
        x.t()
    ),
    "series": lambda x: AR1(x[0, 0], x[0, 1].tanh(), x[0, 2].exp(), 4).log_prob(x),
    "padded series": padded_series,
    "thin products": thin_products,
    "long recurrences": long_recurrences,
    "likelihoods": likelihoods,
    "filter": lambda x: information_recurrence(
        1e30 * x.flatten().exp(), x[0, 0] ** 2, x.flatten() ** 2
    ).log(),
}
THROUGH_TORCH = {
    "large factor": lambda x: torch.linalg.cholesky(covariance(WIDE * x.flatten())).diagonal(),
    "factor by blocks": lambda x: torch.linalg.cholesky(covariance(WIDE.repeat(5, 1) * x.flatten()))[
        ::7, ::9
    ],
    "spectrum": lambda x: torch.linalg.eigvalsh(covariance(x)),
    "least squares": lambda x: torch.linalg.lstsq(x.t(), x[:2].t().exp()).solution,
    "grouped convolution": lambda x: functional.conv1d(WIDE[None, :3], x[:, None], groups=3),
    "norms of batches": lambda x: (
        functional.batch_norm(x, None, None, x[0], training=True) + functional.group_norm(x, 2)
    ),
    "fourier": lambda x: torch.fft.irfft(torch.fft.rfft(x) * x[:, :3]),
}


@pyro.validation_enabled(False)
def compare(functions, dtype=torch.float64, tolerance=1e-9):
    """Compile at one point and compare at another. Return the program."""

    def evaluate(function, x):
        x = x.detach().requires_grad_()
        value = function(x)
        weights = torch.arange(1.0, value.numel() + 1, dtype=dtype).reshape(value.shape).cos()
        return value.detach(), torch.autograd.grad((value * weights).sum(), x)[0]

    def run(memory):
        for function, outputs in zip(functions.values(), memory[1], strict=True):
            for output, result in zip(outputs, evaluate(function, memory[0]), strict=True):
                output.copy_(result)

    x = torch.randn(3, 4, dtype=dtype)
    memory = x, [[result.contiguous().clone() for result in evaluate(each, x)] for each in functions.values()]
    program = compile_functions({"run": run}, memory)
    x.normal_()
    program.bind(memory)("run")
    for (name, function), outputs in zip(functions.items(), memory[1], strict=True):
        for found, expected in zip(outputs, evaluate(function, x), strict=True):
            torch.testing.assert_close(
                found,
                expected,
                rtol=tolerance,
                atol=tolerance,
                equal_nan=True,
                msg=lambda text, n=name: f"{n}: {text}",
            )
    return program


@pytest.mark.parametrize("part", range(4))
def test_common_operations_compile_with_no_call_back_into_torch(part):
    assert not compare(dict(list(NATIVE.items())[part::4])).callbacks


def test_other_operations_run_through_torch():
    assert compare(THROUGH_TORCH).callbacks


def test_single_precision():
    compare(
        {name: NATIVE[name] for name in ("arithmetic", "softmax", "groups", "factors", "many tiny factors")},
        torch.float32,
        1e-4,
    )


STEPS = [
    lambda x, y: x * y.sin(),
    lambda x, y: x + y.sum(0),
    lambda x, y: x - y.mean(1, True),
    lambda x, y: x.flip(0) + y[1, 2],
    lambda x, y: x.t().reshape(3, 4) * 0.5 + y,
    lambda x, y: x[GROUP[:3]].tanh(),
    lambda x, y: torch.cat([x[:, 1:], y[:, :1]], 1),
    lambda x, y: x.where(y > 0, y[0]),
    lambda x, y: x[:, :1].expand(3, 4).cos().clone(),
    lambda x, y: written_through_views(x)[1:, 1:] / 9,
    lambda x, y: (x @ y.t() @ x).tanh(),
    lambda x, y: x.cumsum(1) - y.amax(0),
]


SPARSE = (WIDE[:3, :3] * MASK[:, :3]).to_sparse()
EDGES = torch.tensor([-0.5, 0.1, 0.7], dtype=torch.float64)
ACTIVATIONS = (
    "elu selu celu leaky_relu gelu silu mish hardtanh relu6 hardsigmoid hardswish softshrink hardshrink"
)


def square(x):
    """Not symmetric, far from singular, and in need of pivoting."""
    return x[:, :3].tanh() + 4 * torch.eye(3, dtype=x.dtype).roll(1, 0)


def factor(x):
    return torch.linalg.cholesky(covariance(x))


def convolutions(x, y):
    series = functional.conv1d(x[None], y.reshape(2, 3, 2), y[0, :2], stride=2, padding=2)
    image = functional.conv2d(x[None, None], y[None, None, :2, :3], padding=(1, 2), dilation=2)
    return series[0].sum(0) + image[0, 0]


FURTHER_STEPS = [
    lambda x, y: x.sort(1).values + y.sort(0, descending=True).values + x.gather(0, y.argsort(0)),
    lambda x, y: x.median(0).values + y.topk(2).values.sum() + x.median() + x[y.argmax(0), y.argmin(0)],
    lambda x, y: x.var(0) + y.std(1, keepdim=True) + x.var(correction=0) + sum(torch.std_mean(y, 0)),
    lambda x, y: x.roll(1, 0) + y.roll((-1, 6), (0, 1)) * x.roll(5),
    lambda x, y: torch.cdist(x, y + 9, 1) @ x / 40 + torch.cdist(x.t(), y.t() + 1)[1:],
    lambda x, y: torch.cdist(WIDE[:30, :4] * x[0], y + 3)[::10] @ y,
    lambda x, y: torch.linalg.solve(square(x), y) + torch.linalg.solve(square(y).mT, x[:, 0])[:, None],
    lambda x, y: torch.linalg.solve(torch.stack([square(x), square(y)]), y.t(), left=False).sum(0).t(),
    lambda x, y: square(x).inverse() @ y + square(y).det() / 64 + square(x).mT.logdet(),
    lambda x, y: x * torch.mul(*torch.linalg.slogdet(square(y).flip(0))),
    lambda x, y: torch.cholesky_solve(y, factor(x)) + torch.cholesky_inverse(factor(y).mT, upper=True) @ x,
    lambda x, y: (0.999 * x.tanh()).erfinv() + torch.special.ndtri((9 * y.tanh()).sigmoid()),
    lambda x, y: sum(getattr(functional, name)(4 * x.sin() - y) for name in ACTIVATIONS.split()) / 13,
    lambda x, y: (
        functional.gelu(x, approximate="tanh") + functional.prelu(x, y[0]) + functional.threshold(y, 0.1, 2)
    ),
    lambda x, y: functional.layer_norm(x, (4,), y[0], y[1]) + functional.layer_norm(y, (3, 4)),
    convolutions,
    lambda x, y: (torch.eye(3).double() - y[0, 0] * SPARSE) @ x,
    lambda x, y: SPARSE @ x + torch.sparse.mm(SPARSE, y) + (SPARSE @ x[:, 0])[:, None] + (y.t() @ SPARSE).t(),
    lambda x, y: x.masked_scatter(MASK, y.masked_select(~MASK[1] | MASK[0])) + x.masked_select(MASK).sum(),
    lambda x, y: x.unfold(1, 2, 1).prod(-1) @ y + x.logcumsumexp(1) + y.norm(1, 0) + x.norm(math.inf),
    lambda x, y: x.hypot(y) + x.tanh().exp2() + torch.special.xlog1py(x, y * y) + x.fmod(0.7),
    lambda x, y: x.take(GROUP[:4]) + x.index_fill(0, GROUP[:1], 2) + x.index_copy(0, GROUP[:2], y[1:]),
    lambda x, y: x[0][torch.bucketize(y.contiguous(), EDGES)] + x.sigmoid().logit(0.3),
    lambda x, y: x[y[0, 0].abs().long() % 3] + x[..., None, (y[0, 1] > 0).long()],
    lambda x, y: (WIDE.reshape(240, 3) * x[:, 0]).logsumexp(1)[:4] + y.logsumexp((0, 1)),
]


BATCH_STEPS = [
    lambda x, y: torch.linalg.cholesky(covariance(x)) * 0.5,
    lambda x, y: torch.linalg.solve_triangular(torch.linalg.cholesky(covariance(y)), x, upper=False),
    lambda x, y: torch.linalg.solve_triangular(covariance(y[3]).triu(), x, upper=True, left=False),
    lambda x, y: (x.mT @ y).tanh(),
    lambda x, y: (y[0] @ x + (x @ y[1, 0])[..., None]).sin(),
    lambda x, y: functional.pad(x, (0, 0, 0, 0, 2, -2)) + y.flip(0),
    lambda x, y: torch.cat([x[1:].sigmoid(), torch.ones_like(x[:1])]) * y[-1],
    lambda x, y: x.where(y[:, :1, :1] > 0, y.mT) + x[:, 0].maximum(y[0, 0]).clamp(-0.3, 0.3)[:, None],
    lambda x, y: functional.pad(x.permute(1, 2, 0).sin(), (-1, 1), value=0.5).permute(2, 0, 1) * y,
    lambda x, y: x.tril() + y[:, 0].diag_embed() - x.mean(0),
    lambda x, y: x[GROUP[:80]].square().log1p() + y[..., 1:2],
    lambda x, y: x.reshape(9, 80).t().reshape(80, 3, 3) - y.logsumexp(1, True),
    lambda x, y: (x[:, 0] @ y[0, 0]).cos()[:, None, None] * x + (y[:, 0, 0] @ x[:, 1]) / 80,
    lambda x, y: linear_recurrence(x.permute(1, 2, 0).tanh() / 2, y[:, 0].t()).permute(2, 0, 1) / 2,
]


UNSHRUNK = (Phase.explicit, Phase.generate)
"""Each example is a compilation, so shrinking a failure would take minutes."""


def programs(steps):
    """Each has every step, in some order and on some earlier values."""
    choices = st.tuples(*(st.tuples(st.just(step), st.integers(0, 99), st.integers(0, 99)) for step in steps))
    return choices.flatmap(st.permutations)


def follow(steps, x):
    values = [x]
    for step, first, second in steps:
        values.append(step(values[-1 - first % min(3, len(values))], values[second % len(values)]))
    return torch.stack(values[-4:])


@settings(max_examples=3, phases=UNSHRUNK)
@given(programs(2 * STEPS))
def test_random_programs(steps):
    compare({"random": lambda x: follow(steps, x)}, tolerance=1e-7)


@pytest.mark.parametrize("compiler", ["g++", "clang++"])
def test_a_random_program_with_every_further_operation(compiler, monkeypatch):
    if not shutil.which(compiler):
        pytest.skip(f"{compiler} is not installed.")
    monkeypatch.setenv("CXX", compiler)
    generator = random.Random(compiler)
    order = generator.sample(FURTHER_STEPS, len(FURTHER_STEPS))
    choices = [(generator.random(), generator.random()) for _ in order]

    def program(x):
        values = [x, x.flip(0).cos()]
        for step, pair in zip(order, choices, strict=True):
            values.append(step(*(values[int(share * len(values))] for share in pair)).sin() + x)
        return torch.stack(values)

    assert not compare({"random": program}, tolerance=1e-7).callbacks


@settings(max_examples=2, phases=UNSHRUNK)
@given(programs(BATCH_STEPS))
@example(
    [(BATCH_STEPS[-1], 0, 0), (BATCH_STEPS[6], 1, 1)]
)  # g++ 12 gets this wrong if a load is conditional.
def test_random_programs_on_many_tiny_matrices(steps):
    compare({"random": lambda x: follow(steps, (WIDE * x.flatten()).reshape(80, 3, 3))}, tolerance=1e-7)


def hidden_by_an_except(x):
    try:
        return x * x[0, 0].item()
    except Exception:
        return x


@pytest.mark.filterwarnings("ignore:TypedStorage")
@pytest.mark.parametrize(
    "function",
    [
        lambda x: x if x[0, 0] > 0 else -x,
        lambda x: x * math.exp(x[0, 0].detach()),
        lambda x: x * torch.from_numpy(x.detach().numpy() ** 2),
        lambda x: x * (x.tolist()[0][0] > 50),
        lambda x: x * torch.tensor([x[0, 0].detach()]),
        lambda x: x * torch.tensor(data=[[x[0, 0].detach()]]),
        lambda x: x * torch.tensor([deque([x[0, 0].detach()])]),
        lambda x: x * x.detach().clone().apply_(abs),
        lambda x: x * torch.asarray([x[0, 0].detach()]),
        lambda x: x * torch.DoubleTensor([x[0, 0].detach()]),
        lambda x: x * x.new([x[0, 0].detach()]),
        lambda x: x * float(f"{x[0, 0]:.17g}"),
        lambda x: x * x.detach().storage()[0],
        lambda x: x * pickle.loads(pickle.dumps(x.detach())),
        hidden_by_an_except,
        lambda x: x[x > -50],
        lambda x: x + 0 * torch.randn(4),
    ],
)
def test_code_that_a_recording_would_freeze_is_refused(function):
    with pytest.raises(
        CompilationError, match=r"(torch\.where|torch\.stack|random).*test_operations.py, line"
    ):
        compare({"frozen": function})


def test_a_failed_factorisation_among_many_spoils_only_its_own():
    def run(memory):
        flow.assign(memory[1:], torch.linalg.cholesky_ex(memory[0]))

    matrices = covariance(torch.randn(21, 3, 3))
    memory = matrices, torch.zeros_like(matrices), torch.zeros(21, dtype=torch.int32)
    execute = compile_functions({"run": run}, memory).bind(memory)
    matrices[4, 1, 1] = matrices[20, 0, 0] = -1
    execute("run")
    factors, failures = torch.linalg.cholesky_ex(matrices)
    assert torch.equal(memory[2], failures) and failures.count_nonzero() == 2
    torch.testing.assert_close(
        memory[1], factors.masked_fill(failures[:, None, None] != 0, math.nan), equal_nan=True
    )


def test_a_failed_factorisation_is_nan_at_any_size():
    def run(memory):
        for k, size in enumerate((3, 60)):
            memory[1][k] = torch.linalg.cholesky(torch.eye(size) + memory[0] * (1 - torch.eye(size)))[0, 0]

    memory = torch.zeros(()), torch.zeros(2)
    execute = compile_functions({"run": run}, memory).bind(memory)
    memory[0].fill_(2.0)
    execute("run")
    assert memory[1].isnan().all()
    memory[0].fill_(0.5)
    execute("run")
    assert memory[1].tolist() == [1, 1]
