"""Sparse factors and the fields made of them, against dense algebra."""

import math

import pyro.distributions as dist
import pytest
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from pyro_sshmc.compiler import compile_functions
from pyro_sshmc.distributions import ICAR, SparsePrecisionNormal
from pyro_sshmc.distributions.elimination import eliminate
from pyro_sshmc.distributions.sparse_algebra import sparse_cholesky, sparse_solve, take
from tests.support import assert_moments


def random_precision(size, density):
    links = torch.randn(size, size, dtype=torch.float64).tril(-1) * (torch.rand(size, size) < density)
    links = links + links.T
    return links + (links.abs().sum(0) + 0.5).diag()


def entries_of(matrix):
    pattern = eliminate(scipy.sparse.csr_array(matrix.numpy()), math.inf)
    return matrix[pattern.order[pattern.rows], pattern.order[pattern.columns]], pattern


def sparse_result(values, right, pattern):
    lower = sparse_cholesky(values, pattern)[0]
    solved = sparse_solve(lower, sparse_solve(lower, right, pattern), pattern, transposed=True)
    return solved.sin().sum() + take(lower, pattern.starts[:-1]).log().sum()


def dense_result(values, right, pattern):
    lower = values.new_zeros(pattern.size, pattern.size)
    lower[pattern.rows, pattern.columns] = values
    matrix = lower + lower.tril(-1).T
    return torch.linalg.solve(matrix, right).sin().sum() + matrix.logdet() / 2


def with_gradients(function, values, right, pattern):
    with torch.enable_grad():
        inputs = [each.detach().requires_grad_() for each in (values, right)]
        result = function(*inputs, pattern)
        return result.detach(), *torch.autograd.grad(result, inputs)


@settings(max_examples=12)
@given(st.integers(1, 150), st.sampled_from([0.0, 0.02, 0.1, 1.0]), st.integers(0, 2**16))
def test_a_sparse_factor_and_its_derivative_are_the_dense_ones(size, density, seed):
    torch.manual_seed(seed)
    values, pattern = entries_of(random_precision(size, density))
    args = (values, torch.randn(size, dtype=torch.float64), pattern)
    torch.testing.assert_close(with_gradients(sparse_result, *args), with_gradients(dense_result, *args))


def test_so_they_are_in_native_code():
    """The factor has columns of every height, and supernodes."""
    values, pattern = entries_of(random_precision(120, 0.04))
    right = torch.randn(120, dtype=torch.float64)
    exact = with_gradients(dense_result, values, right, pattern)
    memory = (values, right, tuple(map(torch.zeros_like, exact)))

    def function(memory):
        for table, found in zip(memory[2], with_gradients(sparse_result, *memory[:2], pattern), strict=True):
            table.copy_(found)

    compile_functions({"function": function}, memory).bind(memory)("function")
    torch.testing.assert_close(memory[2], exact)


def test_an_ordering_gives_up_at_its_limit():
    assert eliminate(scipy.sparse.csr_array(random_precision(60, 1.0).numpy()), 1000) is None


@pytest.mark.parametrize(
    "given_as",
    [
        torch.clone,
        torch.Tensor.to_sparse,
        lambda matrix: scipy.sparse.csr_array(matrix.numpy()),
        lambda matrix: (matrix.nonzero().T, matrix[matrix != 0]),
    ],
    ids=["dense", "sparse", "SciPy", "pair"],
)
def test_a_sparse_normal_is_the_multivariate_normal(given_as):
    precision, loc = random_precision(7, 0.4), torch.randn(7, dtype=torch.float64)
    scale = torch.tensor([0.5, 2.0], dtype=torch.float64)
    field = SparsePrecisionNormal(loc, given_as(precision), scale)
    dense = dist.MultivariateNormal(loc, precision_matrix=precision / scale[:, None, None] ** 2)
    draws = field.rsample([2000])
    torch.testing.assert_close(field.log_prob(draws), dense.log_prob(draws))
    assert_moments(draws[:, 0], loc, dense.stddev[0])
    assert_moments(-dense.log_prob(draws), dense.entropy(), math.sqrt(7 / 2))


PAIRS = torch.tensor([[0, 1, 2, 0, 4], [1, 2, 3, 2, 5]])
"""Two components, and node 6 alone."""


def test_icar_is_the_normal_with_the_laplacian_and_held_means():
    adjacency = torch.zeros(7, 7, dtype=torch.float64).index_put(tuple(PAIRS), torch.ones(()).double())
    adjacency = adjacency + adjacency.T
    means = torch.block_diag(*(torch.full((1, n), 1 / n, dtype=torch.float64) for n in (4, 2, 1)))
    held = means / torch.tensor([[0.25], [0.25], [1.0]])
    precision = adjacency.sum(0).diag() - adjacency + held.T @ held
    scale = torch.tensor(0.7, dtype=torch.float64)
    dense = dist.MultivariateNormal(0 * precision[0], precision_matrix=precision / scale**2)
    for field in (ICAR(PAIRS, scale, size=7, mean_scale=0.25), ICAR(adjacency, scale, mean_scale=0.25)):
        draws = field.rsample([2000])
        torch.testing.assert_close(field.log_prob(draws), dense.log_prob(draws))
        assert_moments(draws, dense.mean, dense.stddev)


def test_an_improper_icar_has_the_scales_power_of_its_rank():
    x = torch.randn(7, dtype=torch.float64)
    wide, unit = (ICAR(PAIRS, x.new_tensor(scale), size=7, mean_scale=None) for scale in (3.0, 1.0))
    assert wide.log_prob(3 * x) - unit.log_prob(x) == pytest.approx(-5 * math.log(3))
    assert unit.log_prob(x + (torch.arange(7) < 4)) == pytest.approx(unit.log_prob(x))
    with pytest.raises(NotImplementedError, match="improper"):
        unit.rsample()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ICAR(PAIRS + 1, size=6), "subtract 1"),
        (lambda: ICAR(PAIRS), "square matrix"),
        (lambda: ICAR(torch.ones(3, 3)), "Node 0 is its own neighbour"),
        (lambda: ICAR(2 - 2 * torch.eye(3)), "use SparsePrecisionNormal"),
        (lambda: SparsePrecisionNormal(0.0, torch.ones(3, 3).tril()), "not symmetric"),
        (lambda: SparsePrecisionNormal(0.0, 1 - torch.eye(3) / 2), "not positive definite"),
        (lambda: SparsePrecisionNormal(torch.zeros(2), torch.eye(3)), "loc has 2 entries"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
