"""What identifies a run: its data, its model and its settings.

A function is known by what it computes at fixed points, never by its code. So a model stays the same when it
moves in its file, is defined again, or runs under another Python or on another device.
"""

import dataclasses
import datetime
import enum
import functools
import hashlib
import inspect
import json
import numbers
import zlib
from collections.abc import Iterator, Mapping, Sequence, Set
from pathlib import PurePath
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_sshmc.messages import quoted
from pyro_sshmc.model import Posterior, Target
from pyro_sshmc.model.handler import sample_sites
from pyro_sshmc.model.sites import log_prob
from pyro_sshmc.model.target import NUMERICAL_ERRORS
from pyro_sshmc.sampler import SSHMC
from pyro_sshmc.sampler.settings import Settings

RADII = (0.1, 0.7, 1.5)
SUMS_A_SITE = 16
DEEPEST = 6
NOT_COMPARED = ("model", "potential_fn", "jit_compile", "ignore_jit_warnings", "max_plate_nesting")
"""The first two are the model. The others change only how its density is computed."""

Sums = list[list[float]] | None


def _content(value: Any, depth: int = 0) -> Iterator[Any]:
    """Bytes that stand for a value, the same in every process."""
    if isinstance(value, Tensor):
        value = value.detach().cpu().to_dense()
        value = (value.float() if value.dtype == torch.bfloat16 else value).numpy()
    elif isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufcmM":
        yield f"{value.dtype.name}{value.shape}".encode()
        yield np.ascontiguousarray(value).reshape(-1).view(np.uint8).data
    elif value is None or isinstance(value, bool | int | float | complex | str | bytes | range | slice):
        yield f"{value!r};".encode()
    elif isinstance(value, enum.Enum):
        yield value.name.encode()
    elif isinstance(value, datetime.date | datetime.time | datetime.timedelta | numbers.Number | PurePath):
        yield f"{value};".encode()
    elif isinstance(value, Set):
        yield "".join(sorted(map(digest, value))).encode()
    elif depth < DEEPEST:
        parts = _parts(value)
        yield f"[{len(parts)}{':' * isinstance(value, Mapping)}]".encode()
        for part in parts:
            yield from _content(part, depth + 1)


def _parts(value: Any) -> Sequence[Any]:
    if isinstance(value, torch.nn.Module):
        value = value.state_dict()
    if isinstance(value, Mapping):
        return [part for key in sorted(value, key=digest) for part in (key, value[key])]
    if isinstance(value, np.ndarray):
        return value.ravel().tolist()
    if isinstance(value, Sequence):
        return value
    if hasattr(value, "to_numpy"):
        return [list(getattr(value, "columns", ())), np.asarray(value.to_numpy())]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if inspect.isroutine(value) or inspect.isclass(value):
        return [value.__name__]
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    return _parts({key: item for key, item in getattr(value, "__dict__", {}).items() if key[0] != "_"})


def digest(value: Any) -> str:
    result = hashlib.sha256()
    for content in _content(value):
        result.update(content)
    return result.hexdigest()[:24]


def _wave(count: int, phase: float) -> np.ndarray:
    """Numbers in [−1, 1] with no period, from a formula that no library's generator can change."""
    return np.sin(2.4 * np.arange(1, count + 1) + phase)


def _sums(values: Any) -> Sums:
    """A few weighted sums that stand for a tensor, each with the size against which to judge its rounding."""
    flat = torch.as_tensor(values, device="cpu").detach().double().numpy().ravel()
    terms = np.where(np.isfinite(flat), flat, 0) * (2 + _wave(len(flat), 0))
    parts = np.array_split(terms, max(1, min(SUMS_A_SITE, len(terms))))
    return [[float(f"{total:.12g}") for total in (part.sum(), np.abs(part).sum())] for part in parts]


def _agree(first: Sums, second: Sums, tolerance: float) -> bool:
    if first is None or second is None or len(first) != len(second):
        return first == second
    return all(abs(a - b) <= tolerance * (1 + size) for (a, size), (b, _) in zip(first, second, strict=True))


def _evaluate(target: Target, settings: Settings, point: Tensor) -> tuple[dict[str, Any], dict[str, Any]]:
    """What the model and the settings' functions compute at a point, by "kind:name"; and the data."""
    pieces, results, observed = target.layout.unpack(point), {}, {}
    if isinstance(target, Posterior):
        trace, values, _ = target.trace(lambda prior: pieces[prior.name])
        for name, site in sample_sites(trace).items():
            if not site["infer"].get("_deterministic"):
                with target.context():
                    results[f"site:{name}"] = log_prob(site)
                if site["is_observed"]:
                    observed[name] = digest(site["value"])
    else:
        results["site:potential_fn"], values, _ = target.run(lambda prior: pieces[prior.name])
    for argument in ("param_mass", "hyper_mass"):
        if function := getattr(settings, argument):
            with target.context():
                results |= {f"{argument}:{name}": mass for name, mass in function(dict(values)).items()}
    results |= {f"transforms:{name}": values[name] for name in settings.transforms or () if name in values}
    return results, observed


@torch.no_grad()
def _probe(target: Target, settings: Settings, anchor: list[float] | None) -> dict[str, Any]:
    layout, probes, observed, defined = target.layout, [], [], False
    for number, radius in enumerate(RADII):
        sizes = zip(layout.names, layout.sizes, strict=True)
        wave = np.concatenate(
            [_wave(size, zlib.crc32(name.encode()) % 1000 + number) for name, size in sizes]
        )
        point = radius * wave if anchor is None else np.array(anchor) + number * 1e-3 * wave
        try:
            results, values = _evaluate(target, settings, torch.from_numpy(point).to(target.like))
        except NUMERICAL_ERRORS:
            results, values = {}, {}
        finite = [torch.as_tensor(each, device="cpu").isfinite().all() for each in results.values()]
        defined |= bool(finite) and all(finite)
        probes.append({name: _sums(result) for name, result in results.items()})
        observed += [values] if results else []
    # An observed value that moves with the latent sites belongs to the model.
    fixed = {
        name: value
        for name, value in (observed[0] if len(observed) > 1 else {}).items()
        if all(other.get(name) == value for other in observed)
    }
    return {"probes": probes, "observed": fixed, "anchor": anchor, "defined": defined}


def _arguments(settings: Settings, args: Sequence[Any], kwargs: Mapping[str, Any]) -> list[list[str]]:
    """In the order of the model's signature, whether they were passed by position or by name."""
    try:
        bound = inspect.signature(settings.model).bind(*args, **kwargs)  # type: ignore[arg-type]
        args, kwargs, names = bound.args, bound.kwargs, list(bound.arguments)
    except (TypeError, ValueError):
        names = []
    if len(names) < len(args):
        names = [f"args[{index}]" for index in range(len(args))]
    named = [*zip(names, args, strict=False), *sorted(kwargs.items())]
    return [[name, digest(value)] for name, value in named]


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping | list | tuple):
        return sorted(value)
    if isinstance(value, functools.partial):
        return f"{getattr(value.func, '__name__', 'a function')} {digest([value.args, value.keywords])}"
    if callable(value):
        return (
            getattr(value, "__name__", "a function")
            if "pyro.infer" in str(getattr(value, "__module__", ""))
            else "a function"
        )
    return value.item() if isinstance(value, np.generic | Tensor) else value


def identify(
    target: Target,
    settings: Settings,
    args: Sequence[Any],
    kwargs: Mapping[str, Any],
    options: Mapping[str, Any],
    stored: Mapping[str, Any] | None,
) -> dict[str, Any]:
    """A run's identity, as JSON holds it. To be compared with a ``stored`` one, it uses the same points."""
    anchor = stored["model"]["anchor"] if stored else None
    model = _probe(target, settings, anchor if anchor and len(anchor) == target.layout.size else None)
    if not model["defined"] and not stored:
        model = _probe(target, settings, target.example().tolist())
    usual = SSHMC(print).driver.settings
    names = [field.name for field in dataclasses.fields(settings) if field.name not in NOT_COMPARED]
    values = {name: _plain(getattr(settings, name)) for name in names}
    identity = {
        "device": target.like.device.type,
        "constrained": [name for name, site in target.sites.items() if site.moving_support],
        "data": {"arguments": _arguments(settings, args, kwargs), "observed": model["observed"]},
        "model": {
            "latent": {name: list(site.shape) for name, site in target.sites.items()},
            "precision": str(target.like.dtype).removeprefix("torch."),
            "anchor": model["anchor"],
            "probes": model["probes"],
        },
        "settings": {**values, **options},
        "defaults": [name for name in names if values[name] == _plain(getattr(usual, name))],
    }
    return json.loads(json.dumps(identity))


def _changed_probes(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[list[str]]:
    # Even in double precision, the constants of a Normal(0.0, 5.0) are single.
    tolerance = 1e-6 if new["model"]["precision"] == "float64" else 2e-5
    tolerance *= 1 if old["device"] == new["device"] else 50
    changed = {
        name: None
        for before, now in zip(old["model"]["probes"], new["model"]["probes"], strict=True)
        for name in {**before, **now}
        if not _agree(before.get(name), now.get(name), tolerance)
    }
    return [name.split(":", 1) for name in changed]


def _changed_data(old: Mapping[str, Any], new: Mapping[str, Any]) -> str | None:
    before, now = old["data"]["arguments"], new["data"]["arguments"]
    if len(before) != len(now):
        return f"the model had {len(before)} arguments, and now has {len(now)}"
    if names := [name for (_, a), (name, b) in zip(before, now, strict=True) if a != b]:
        return f"argument {quoted(names, 5)}"
    # Values that the model computes may round differently on another device. The probes still cover them.
    seen = old["data"]["observed"] if old["device"] == new["device"] else {}
    if names := [name for name, value in new["data"]["observed"].items() if seen.get(name, value) != value]:
        return f"the values observed at site {quoted(names, 5)}"
    return None


def differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    """In words, which of the data, the model and the settings differ."""
    found, probes = [], _changed_probes(old, new)
    before, now = old["model"]["latent"], new["model"]["latent"]
    settings = [
        f"{name} was {old['settings'].get(name, 'unset')!r}, and is now {value!r}"
        for name, value in new["settings"].items()
        # A later release may add a setting, or change a default.
        if old["settings"].get(name) != value
        and not (name in new["defaults"] and (name in old["defaults"] or name not in old["settings"]))
    ]
    if data := _changed_data(old, new):
        found.append(f"the data differ ({data})")
    if names := [name for name in {**before, **now} if before.get(name) != now.get(name)]:
        # Other data explain another shape, though hardly another site.
        if not data or before.keys() != now.keys():
            found.append(f"the model differs (the presence or shape of latent site {quoted(names, 5)})")
    elif not data:
        functions = sorted({kind for kind, _ in probes} - {"site"})
        moved = "transforms" in functions
        if old["model"]["precision"] != new["model"]["precision"]:
            found.append(f"the model differs (it was in {old['model']['precision']})")
        elif not moved and (names := [name for kind, name in probes if kind == "site"]):
            found.append(
                f"the model differs (the density of site {quoted(names, 5)}, through its code or a value "
                "that it reads from outside its arguments)"
            )
        settings += [f"{name} gives other values" for name in functions]
    if settings:
        found.append(f"the settings differ ({'; '.join(settings)})")
    return found
