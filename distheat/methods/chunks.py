"""Runs kernels over members in chunks of one shape, on the device that holds them."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

CPU_CHUNK = 2048  # cases: 50 members of them stay in a core's cache
DEVICE_CHUNK = 32_768


def kernel(function: Callable) -> Any:
    """`jax.jit`, with the widest vectors that the CPU has."""
    return jax.jit(function, compiler_options={"xla_cpu_prefer_vector_width": 512})


def on_accelerator(array: Any) -> bool:
    return isinstance(array, jax.Array) and any(device.platform != "cpu" for device in array.devices())


def namespace(array: Any) -> Any:
    """The module that handles an array without moving it."""
    return jnp if on_accelerator(array) else np


def by_case(members: Any) -> Any:
    """Members (..., members, sites) as (members, cases)."""
    xp = namespace(members)
    return xp.moveaxis(xp.asarray(members, np.float32), -2, 0).reshape(members.shape[-2], -1)


def over_chunks(
    function: Callable[..., Sequence[Any]], members: Any, *others: np.ndarray
) -> list[np.ndarray]:
    """The outputs of `function` for all cases. Cases are the last axis of every input and output."""
    cases = members.shape[-1]
    size = DEVICE_CHUNK if on_accelerator(members) else CPU_CHUNK
    parts = [
        function(*(_chunk(array, first, size) for array in (members, *others)))
        for first in range(0, max(cases, 1), size)
    ]
    return [np.concatenate(output, axis=-1)[..., :cases] for output in zip(*parts, strict=True)]


def _chunk(array: Any, first: int, size: int) -> Any:
    xp, part = namespace(array), array[..., first : first + size]
    if short := size - part.shape[-1]:
        part = xp.concatenate([part, xp.ones((*part.shape[:-1], short), part.dtype)], axis=-1)
    return np.ascontiguousarray(part) if xp is np else part
