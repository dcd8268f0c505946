"""Reading a model's sites, their shapes and their dependencies from a few trial runs."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext
from typing import Any, NamedTuple

import pyro
import torch
from pyro.distributions.util import broadcast_shape
from pyro.poutine.trace_struct import Trace
from torch import Tensor
from torch.distributions import Transform

from pyro_sshmc.model import validity
from pyro_sshmc.model.dataflow import DataFlow
from pyro_sshmc.model.handler import SiteHandler, sample_sites
from pyro_sshmc.model.observations import check_observed, warn_outside_support
from pyro_sshmc.model.precision import WIDER
from pyro_sshmc.model.sites import LatentSite, Message, log_prob, tensors_in, unconstrained_shape
from pyro_sshmc.model.supports import Support, same_map, transform_for
from pyro_sshmc.model.target import NUMERICAL_ERRORS, NothingToSample
from pyro_sshmc.tensors import widest_dtype

TRIALS = 30


class Structure(NamedTuple):
    sites: dict[str, LatentSite]
    discrete: list[str]
    observed: list[str]
    gapped: frozenset[str]
    """Observed sites with NaN under a mask."""
    watched: dict[str, frozenset[str]]
    """By site, the bounded tensors that a latent value can push out of bounds."""
    plate_nesting: int
    like: Tensor
    dtypes: frozenset[torch.dtype]
    """Those in which the model computes with its latent values."""
    narrowing: frozenset[str]
    """The sites whose ``log_prob`` rounds to single precision, as that of a ``HalfCauchy(5.0)`` does."""
    stepwise: frozenset[str]
    """The sites whose support depends on a latent value with no derivative, and no change at the trial points."""
    draws_numbers: bool
    """Whether a trial used torch's generator."""


class NeverRuns(ValueError):
    """The model raised at every trial point."""


def ancestors(tensors: Iterable[Tensor], leaves: Mapping[str, Tensor]) -> frozenset[str]:
    """The names of the leaves from which autograd saw the tensors computed."""
    names = {id(leaf): name for name, leaf in leaves.items()}
    found, seen = set(), set()
    pending: list[Any] = []
    for tensor in tensors:
        found.add(names.get(id(tensor)))
        pending.append(tensor.grad_fn)
    while pending:
        node = pending.pop()
        if node is not None and node not in seen:
            seen.add(node)
            found.add(names.get(id(getattr(node, "variable", None))))
            pending.extend(parent for parent, _ in node.next_functions)
    return frozenset(name for name in found if name is not None)


class _Trial:
    """One run of the model at a point near the origin of unconstrained space."""

    def __init__(
        self,
        given: Mapping[str, Transform],
        init_strategy: Callable[..., Any] | None,
        dtype: torch.dtype | None,
        number: int,
    ) -> None:
        self.given, self.init_strategy, self.dtype = given, init_strategy, dtype
        self.generator = torch.Generator("cpu").manual_seed(number)
        self.radius = (0.5, 2.0, 0.01)[number % 3]
        self.leaves: dict[str, Tensor] = {}
        self.transforms: dict[str, Transform] = {}
        self.discrete: list[str] = []
        self.flow = DataFlow()
        self.moving: set[str] = set()
        self.draws_numbers = False

    def choose(self, site: Message) -> Tensor:
        name, distribution = site["name"], site["fn"]
        if distribution.has_enumerate_support:
            _refuse_partial_enumeration(site)
            self.discrete.append(name)
            return self.flow.mark(distribution.enumerate_support()[-1])
        transform = self.transforms[name] = transform_for(site, self.given)
        if name not in self.given and self._may_move(distribution.support, transform):
            self.moving.add(name)
        with self.flow.paused():
            self.leaves[name] = self._value(site, transform).detach().requires_grad_()
        return self.flow.mark(self.leaves[name])

    def _may_move(self, support: Any, transform: Transform) -> bool:
        reached = self.flow.escaped or self.flow.reaches(tensors_in([support, transform]))
        return reached and not Support.of(support).standard

    def _value(self, site: Message, transform: Transform) -> Tensor:
        distribution = site["fn"]
        held = list(tensors_in(distribution))
        dtype = widest_dtype(held) or self.dtype or torch.get_default_dtype()
        dtype = torch.promote_types(dtype, self.dtype or dtype)
        if self.init_strategy is not None:
            return ask_strategy(self.init_strategy, site).to(dtype)
        shape = unconstrained_shape(transform, distribution.batch_shape + distribution.event_shape)
        point = 2 * torch.rand(shape, generator=self.generator, dtype=dtype, device="cpu") - 1
        devices = [tensor.device for tensor in held] or [torch.get_default_device()]
        return transform(self.radius * point.to(max(devices, key=lambda device: device.type != "cpu")))


@torch.no_grad()
def ask_strategy(strategy: Callable[..., Any], site: Message) -> Tensor:
    """A continuous site's value from an ``init_to_*`` function, which may give one number for a whole plate."""
    value, shape = torch.as_tensor(strategy(site)), site["fn"].batch_shape + site["fn"].event_shape
    try:
        return value.expand(broadcast_shape(value.shape, shape))
    except ValueError:
        raise TypeError(
            f"init_strategy gives site {site['name']!r} a value of shape {tuple(value.shape)}. Give it the "
            f"site's shape, {tuple(shape)}."
        ) from None


def _refuse_partial_enumeration(site: Message) -> None:
    how = site["infer"].get("enumerate", "parallel")
    if how != "parallel" or site["infer"].get("num_samples") is not None:
        asked = f"{how} enumeration" if how != "parallel" else "enumeration by num_samples"
        raise NotImplementedError(
            f"Discrete site {site['name']!r} asks for {asked if how else 'no enumeration'}, and SSHMC sums such "
            "sites out in parallel. Give it infer={'enumerate': 'parallel'}, and select by its value with "
            "indexing or torch.where."
        )


def _successful_trials(model: Callable[[], Any], make: Callable[[int], _Trial]) -> list[tuple[_Trial, Trace]]:
    results: list[tuple[_Trial, Trace]] = []
    for number in range(TRIALS):
        trial, generator = make(number), torch.get_rng_state()
        try:
            with nullcontext() if results else trial.flow:
                results.append((trial, SiteHandler(trial.choose).trace(model)))
            trial.draws_numbers = not torch.equal(generator, torch.get_rng_state())
        except NUMERICAL_ERRORS as error:
            failure = error
        if len(results) == 2:
            break
    if not results:
        where = f" after site {list(trial.leaves)[-1]!r}" if trial.leaves else ""
        raise NeverRuns(
            f"Found no finite starting point: at all {TRIALS} points tried, the model raised this{where}: "
            f"{failure}\nCorrect the model there, or give a point where it runs with "
            "init_strategy=init_to_value(values=...)."
        ) from failure
    return results


def _refuse_subsampling(messages: Iterable[Message]) -> None:
    for site in messages:
        for frame in site["cond_indep_stack"]:
            if frame.full_size is not None and frame.size < frame.full_size:
                raise ValueError(
                    f"Plate {frame.name!r}, around site {site['name']!r}, subsamples {frame.size} of its "
                    f"{frame.full_size} entries, and the exact density is needed. "
                    "Remove subsample_size or subsample from the plate."
                )


def _seen_to_move(name: str, trial: _Trial, other: _Trial) -> bool:
    """Autograd also sees into what the data flow cannot, such as TorchScript."""
    leaf, transform = trial.leaves[name], trial.transforms[name]
    point = leaf.new_zeros(unconstrained_shape(transform, leaf.shape))
    return bool(ancestors(tensors_in(transform), trial.leaves)) or not same_map(
        transform, other.transforms.get(name, transform), point
    )


def _latent_site(message: Message, trial: _Trial, moving: bool) -> LatentSite:
    name = message["name"]
    return LatentSite(
        example=trial.leaves[name].detach(),
        transform=trial.transforms[name],
        parents=ancestors(tensors_in(message["fn"]), trial.leaves) - {name},
        moving_support=moving,
        marked_hyper=bool(message["infer"].get("hyper")),
        opaque="it has a transform of its own" if name in trial.given else None,
        support=Support() if name in trial.given else Support.of(message["fn"].support).frozen(),
    )


def _precisions(
    messages: Mapping[str, Message], flow: DataFlow
) -> tuple[frozenset[torch.dtype], frozenset[str]]:
    """The ``dtypes`` and the ``narrowing`` of a structure."""
    dtypes, narrowing = set(flow.dtypes), set()
    if dtypes.isdisjoint(WIDER):
        for name, site in messages.items():
            held = {each.dtype for each in tensors_in([site["fn"], site["value"]])}.intersection(WIDER)
            flow.dtypes.clear()
            try:
                if held:
                    with flow, pyro.validation_enabled(False):
                        log_prob(site)
            except NUMERICAL_ERRORS:
                narrowing.add(name)
            except RuntimeError:  # As from a product of mixed matrices. Any other cause shows again later.
                dtypes |= held
            if not flow.dtypes.isdisjoint(WIDER):
                narrowing.add(name)
    return frozenset(dtypes), frozenset(narrowing)


@torch.enable_grad()
def inspect(
    model: Callable[[], Any],
    given: Mapping[str, Transform],
    init_strategy: Callable[..., Any] | None,
    dtype: torch.dtype | None,
) -> Structure:
    """Read a model. Latent values get at least the precision of ``dtype`` where the model allows it."""

    def trials(floor: torch.dtype | None) -> list[tuple[_Trial, Trace]]:
        with torch.random.fork_rng(devices=[]):
            return _successful_trials(model, lambda number: _Trial(given, init_strategy, floor, number))

    try:
        results = trials(dtype)
    except NotImplementedError:
        raise
    except RuntimeError:
        # A model may multiply its latent values by a single-precision matrix and observe double precision.
        results = trials(None)
    (trial, trace), (other, _) = results[0], results[-1]
    messages = sample_sites(trace)
    _refuse_subsampling(messages.values())
    if not trial.leaves:
        raise NothingToSample(
            "The model has no continuous latent site. Leave at least one pyro.sample unobserved."
        )
    seen = {name for name in trial.leaves if _seen_to_move(name, trial, other)}
    sites = {
        name: _latent_site(messages[name], trial, name in seen or name in trial.moving)
        for name in trial.leaves
    }
    for name, site in messages.items():
        if site["infer"].get("hyper") and name in trial.discrete:
            raise ValueError(
                f"Site {name!r} is marked infer={{'hyper': True}}, but it is discrete and is summed out. "
                "Mark continuous sites only."
            )

    observed = {name: site for name, site in messages.items() if site["is_observed"]}
    watched = {
        name: labels for name, site in messages.items() if (labels := validity.watched(site, trial.flow))
    }
    gapped = frozenset(name for name, site in observed.items() if check_observed(site))
    for name, site in observed.items():
        if validity.OBSERVED_VALUE not in watched.get(name, ()):
            warn_outside_support(site)

    data = [site["value"] for site in observed.values() if isinstance(site["value"], Tensor)]
    first = next(iter(trial.leaves.values()))
    like = torch.empty(0, dtype=widest_dtype([*trial.leaves.values(), *data]), device=first.device)
    dims = [frame.dim for site in messages.values() for frame in site["cond_indep_stack"] if frame.vectorized]
    return Structure(
        *(sites, trial.discrete, list(observed), gapped, watched, -min(dims, default=0), like),
        *_precisions(messages, trial.flow),
        stepwise=frozenset(trial.moving - seen),
        draws_numbers=other.draws_numbers,
    )
