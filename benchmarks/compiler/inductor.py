"""One gradient of the centred radon model: eagerly, through Inductor, and through the package's compiler."""

import os
import tempfile
import time
import timeit
from unittest import mock

import torch
from torch.fx.experimental.proxy_tensor import make_fx

from benchmarks.measures import markdown_table
from pyro_sshmc import examples
from pyro_sshmc.compiler import compile_functions
from pyro_sshmc.model import Posterior


def main():
    torch.set_num_threads(1)
    example = examples.radon()
    posterior = Posterior(example.model, example.args)
    point = posterior.example()

    def gradient(x):
        x = x.detach().requires_grad_()
        value = posterior.log_density(x)
        return value.detach(), torch.autograd.grad(value, x)[0]

    def ours():
        def store(memory):
            for target, value in zip(memory[1:], gradient(memory[0]), strict=True):
                target.copy_(value)

        memory = point, *map(torch.zeros_like, gradient(point))
        run = compile_functions({"gradient": store}, memory).bind(memory)
        return lambda: run("gradient") or memory[1:]

    def inductor():
        from torch import _inductor

        compiled = _inductor.compile(make_fx(gradient)(point), [point], {"cpp_wrapper": True})
        return lambda: compiled(point)

    rows = [["Eager", None, None, 1e6 * min(timeit.repeat(lambda: gradient(point), number=1, repeat=200))]]
    for name, build in {"pyro_sshmc": ours, "Inductor": inductor}.items():
        with tempfile.TemporaryDirectory() as empty:
            with mock.patch.dict(os.environ, PYRO_SSHMC_CACHE=empty, TORCHINDUCTOR_CACHE_DIR=empty):
                seconds = []
                for _ in ("cold", "warm"):
                    began = time.perf_counter()
                    call = build()
                    seconds.append(time.perf_counter() - began)
            torch.testing.assert_close(tuple(call()), gradient(point))
            rows.append([name, *seconds, 1e3 * min(timeit.repeat(call, number=1000, repeat=20))])
    print(markdown_table(["Route", "First compilation, s", "Second, s", "µs a call from Python"], rows))
