"""A user's arrays as tensors, and their device and dtype."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_sshmc.messages import listing


def named_tensors(value: Any, label: str) -> Iterator[tuple[str, Tensor]]:
    """The tensors in nested lists and dicts, each with a label that a user would recognise."""
    if isinstance(value, Tensor):
        yield label, value
    elif isinstance(value, Mapping | list | tuple):
        for key, item in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from named_tensors(item, f"{label}[{key!r}]")


def common_device(values: Mapping[Any, Any]) -> torch.device | None:
    """The one device of the values that are tensors. A CPU scalar goes with any device, as it does in torch."""
    tensors = {label: value for label, value in values.items() if isinstance(value, Tensor)}
    found: dict[torch.device, str] = {}
    for label, tensor in tensors.items():
        if tensor.dim() or tensor.device.type != "cpu":
            found.setdefault(tensor.device, label)
    if len(found) > 1:
        places = listing(f"{label} is on {device}" for device, label in found.items())
        raise ValueError(f"Tensors are on different devices: {places}. Move them to one with .to(device).")
    return next(iter(found), torch.device("cpu") if tensors else None)


def widest_dtype(tensors: Iterable[Tensor]) -> torch.dtype | None:
    dtypes = [tensor.dtype for tensor in tensors if tensor.is_floating_point()]
    return reduce(torch.promote_types, dtypes) if dtypes else None


def has_double(device: torch.device) -> bool:
    """Apple's MPS has no float64."""
    return device.type != "mps"


def in_double(tensor: Tensor) -> Tensor:
    """In double precision: on the host, if its device has none."""
    return (tensor if has_double(tensor.device) else tensor.cpu()).double()


@contextmanager
def seeded(device: torch.device, seed: int) -> Iterator[None]:
    """Seed the global generators of the CPU and of one device for a while. ``manual_seed`` would seed all."""
    others = [] if device.type == "cpu" else [device]
    with torch.random.fork_rng(devices=others, device_type=device.type):
        torch.default_generator.manual_seed(seed)
        for other in others:
            state = torch.Generator(other).manual_seed(seed).get_state()
            torch.get_device_module(other).set_rng_state(state, other)
        yield


@contextmanager
def outside_inference_mode() -> Iterator[None]:
    """Under ``torch.inference_mode()`` autograd records nothing, even where gradients are enabled."""
    try:
        with torch.inference_mode(False) if torch.is_inference_mode_enabled() else nullcontext():
            yield
    except RuntimeError as error:
        if "Inference tensors cannot be saved" not in str(error):
            raise
        raise ValueError(
            "The model reads a tensor that was made under torch.inference_mode(), which autograd cannot use. "
            "Pass it as an argument of the model, or clone it outside that mode."
        ) from error


def differentiable(value: Any) -> Any:
    """Nested lists and dicts, with a copy of each tensor from inference mode. Call it outside that mode."""
    if not any(tensor.is_inference() for _, tensor in named_tensors(value, "")):
        return value
    if isinstance(value, Tensor):
        return value.clone()
    if isinstance(value, Mapping):
        return {key: differentiable(item) for key, item in value.items()}
    items = map(differentiable, value)
    return type(value)(*items) if hasattr(value, "_fields") else type(value)(items)


def default_to(device: torch.device | None) -> AbstractContextManager[Any]:
    """Let a model's ``Normal(0.0, 1.0)`` and plate indices land on the device of its data."""
    return nullcontext() if device is None or device == torch.get_default_device() else torch.device(device)


def as_tensor(name: str, value: Any, device: torch.device | None = None) -> Tensor:
    """Read real numbers. With a device, arrays are put on it, and tensors must be there already."""
    if not isinstance(value, Tensor):
        try:
            # Torch takes neither reversed nor read-only memory.
            value = torch.from_numpy(np.require(np.asarray(value), requirements=["C", "W"]))
        except (TypeError, ValueError) as error:
            hint = " For a dict of draws, call model_scores first." if isinstance(value, dict) else ""
            raise ValueError(
                f"{name} must be a tensor or a rectangular array of numbers, "
                f"not this {type(value).__name__}.{hint}"
            ) from error
        if device is not None:
            value = (value if has_double(device) else value.float()).to(device)
    if device is not None and value.device != device:
        raise ValueError(f"{name} is on {value.device}, but points is on {device}. Move them to one device.")
    if value.is_complex():
        raise ValueError(f"{name} must be real, not {value.dtype}.")
    if value.is_floating_point():
        return value
    return value.double() if has_double(value.device) else value.float()
