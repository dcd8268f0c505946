"""Reading a model's sites, their shapes and their dependencies from a few trial runs."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import torch
from pyro.poutine.trace_struct import Trace
from torch import Tensor
from torch.distributions import Transform, biject_to

from pyro_sshmc.model import validity
from pyro_sshmc.model.handler import SiteHandler, sample_sites
from pyro_sshmc.model.observations import check_observed, warn_outside_support
from pyro_sshmc.model.sites import LatentSite, Message, tensors_in, unconstrained_shape
from pyro_sshmc.model.target import NUMERICAL_ERRORS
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


def transform_for(site: Message, given: Mapping[str, Transform]) -> Transform:
    """The map from unconstrained space to a site's support. Pyro's ``transforms`` run the other way."""
    name = site["name"]
    if name in given:
        return given[name].inv
    try:
        return biject_to(site["fn"].support)
    except NotImplementedError as error:
        if getattr(site["fn"].support, "is_discrete", False):
            remedy = (
                "is discrete and cannot be enumerated. Observe it, sum it out, or give it a finite support"
            )
        else:
            remedy = "has a support with no bijection. Use poutine.reparam, or pass one in transforms"
        raise NotImplementedError(f"Latent site {name!r} {remedy}.") from error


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


def same_map(first: Transform, second: Transform, point: Tensor) -> bool:
    """Whether two transforms agree around a point of unconstrained space."""
    try:
        return all(torch.equal(first(x), second(x)) for x in (point, point + 1))
    except RuntimeError:
        return False  # Their bounds have different shapes.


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

    def choose(self, site: Message) -> Tensor:
        name, distribution = site["name"], site["fn"]
        if distribution.has_enumerate_support:
            self.discrete.append(name)
            return distribution.enumerate_support()[-1]
        transform = self.transforms[name] = transform_for(site, self.given)
        held = list(tensors_in(distribution))
        dtype = widest_dtype(held) or self.dtype or torch.get_default_dtype()
        dtype = torch.promote_types(dtype, self.dtype or dtype)
        if self.init_strategy is None:
            shape = unconstrained_shape(transform, distribution.batch_shape + distribution.event_shape)
            point = 2 * torch.rand(shape, generator=self.generator, dtype=dtype, device="cpu") - 1
            devices = [tensor.device for tensor in held] or [torch.get_default_device()]
            value = transform(self.radius * point.to(max(devices, key=lambda device: device.type != "cpu")))
        else:
            with torch.no_grad():
                value = self.init_strategy(site).to(dtype)
        self.leaves[name] = value.detach().requires_grad_()
        return self.leaves[name]


def _successful_trials(model: Callable[[], Any], make: Callable[[int], _Trial]) -> list[tuple[_Trial, Trace]]:
    results = []
    for number in range(TRIALS):
        trial = make(number)
        try:
            results.append((trial, SiteHandler(trial.choose).trace(model)))
        except NUMERICAL_ERRORS as error:
            failure = error
        if len(results) == 2:
            break
    if not results:
        where = f" after site {list(trial.leaves)[-1]!r}" if trial.leaves else ""
        raise ValueError(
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


def _latent_site(message: Message, trial: _Trial, other: _Trial) -> LatentSite:
    name = message["name"]
    leaf, transform = trial.leaves[name], trial.transforms[name]
    point = leaf.new_zeros(unconstrained_shape(transform, leaf.shape))
    moving = bool(ancestors(tensors_in(transform), trial.leaves))
    return LatentSite(
        example=leaf.detach(),
        transform=transform,
        parents=ancestors(tensors_in(message["fn"]), trial.leaves) - {name},
        moving_support=moving or not same_map(transform, other.transforms.get(name, transform), point),
        marked_hyper=bool(message["infer"].get("hyper")),
        opaque="it has a transform of its own" if name in trial.given else None,
    )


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
    except RuntimeError:
        # A model may multiply its latent values by a single-precision matrix and observe double precision.
        results = trials(None)
    (trial, trace), (other, _) = results[0], results[-1]
    messages = sample_sites(trace)
    _refuse_subsampling(messages.values())
    if not trial.leaves:
        raise ValueError(
            "The model has no continuous latent site. Leave at least one pyro.sample unobserved."
        )
    sites = {name: _latent_site(messages[name], trial, other) for name in trial.leaves}
    for name, site in messages.items():
        if site["infer"].get("hyper") and name in trial.discrete:
            raise ValueError(
                f"Site {name!r} is marked infer={{'hyper': True}}, but it is discrete and is summed out. "
                "Mark continuous sites only."
            )

    observed = {name: site for name, site in messages.items() if site["is_observed"]}
    watched = {name: labels for name, site in messages.items() if (labels := validity.watched(site))}
    gapped = frozenset(name for name, site in observed.items() if check_observed(site))
    for name, site in observed.items():
        if validity.OBSERVED_VALUE not in watched.get(name, ()):
            warn_outside_support(site)

    data = [site["value"] for site in observed.values() if isinstance(site["value"], Tensor)]
    first = next(iter(trial.leaves.values()))
    like = torch.empty(0, dtype=widest_dtype([*trial.leaves.values(), *data]), device=first.device)
    dims = [frame.dim for site in messages.values() for frame in site["cond_indep_stack"] if frame.vectorized]
    return Structure(sites, trial.discrete, list(observed), gapped, watched, -min(dims, default=0), like)
