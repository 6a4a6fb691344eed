"""Compile for an A100 from a description of one, and count what the compiler made. Nothing is run."""

import contextlib
import functools
import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies

from snd_jax.execution.compiler import full_precision

CARD = "NVIDIA A100-SXM4-80GB"
# The fields of XLA's GpuDeviceInfoProto.
FIGURES = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 80 * 2**30,
    "memory_bandwidth": 2039 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
# Autotuning needs a card, and without it some of Triton's matrix products do not compile.
OPTIONS = {"xla_gpu_autotune_level": 0, "xla_gpu_enable_triton_gemm": False}
# Instructions that only name or regroup buffers, and those that run other computations.
BOOKKEEPING = (
    "parameter",
    "constant",
    "bitcast",
    "tuple",
    "get-tuple-element",
    "after-all",
    "add-dependency",
)
CONTROL = ("while", "conditional", "call")


class Counts(NamedTuple):
    launches: int
    """Kernels and library calls that every chunk makes."""
    inner_launches: int
    """Those that stand in loops and branches, each counted once."""
    bytes: int
    """What the outer launches move at the least: inputs and outputs once, and other results out and back."""


@functools.cache
def _card() -> jax.sharding.Sharding:
    fields = " ".join(f"{name}: {figure}" for name, figure in FIGURES.items())
    description = (
        f"gpu_device_info {{ {fields} cuda_compute_capability {{ major: 8 minor: 0 }} }} "
        f'platform_name: "CUDA" device_description_str: "{CARD}"'
    )
    topology = topologies.get_topology_desc("", "cuda", target_config=description, topology="1x1x1")
    return jax.sharding.SingleDeviceSharding(topology.devices[0])


def why_unavailable() -> str | None:
    """What is missing, if JAX cannot compile for CUDA here."""
    try:
        _card()
    except RuntimeError as error:
        return f"JAX's CUDA plugin is needed; docs/kernels.md says how to install it ({error})"
    return None


def _named_card() -> contextlib.AbstractContextManager[Any]:
    """From JAX 0.11 on, Pallas asks which card it compiles for."""
    if jax.__version_info__ < (0, 11):
        return contextlib.nullcontext()
    device = jax.sharding.AbstractDevice(CARD, None, "gpu")
    return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), (), abstract_device=device))


def _bytes(shape: str) -> int:
    """Of an array or a tuple in HLO's notation, without the s8 scratch space of the libraries."""
    arrays = re.findall(r"(?:pred|[fsu](\d\d)|u8)\[([\d,]*)\]", shape)
    return sum(int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", sizes))) for bits, sizes in arrays)


def count_module(text: str) -> Counts:
    """The counts of an optimised HLO module."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL))

    def instructions(name: str) -> list[tuple[str, str, str, str]]:
        return re.findall(r"^\s*(ROOT )?%\S+ = (.*?) ([a-z][a-z-]*)\((.*)$", bodies[name], re.MULTILINE)

    def launches(name: str) -> tuple[int, int]:
        outer = inner = 0
        for _, _, opcode, rest in instructions(name):
            outer += opcode not in BOOKKEEPING + CONTROL
            if opcode in CONTROL:
                called = set(re.findall(r"%([\w.-]+)", rest)) & bodies.keys()
                inner += sum(sum(launches(computation)) for computation in called)
        return outer, inner

    (entry,) = re.findall(r"^ENTRY %(\S+)", text, re.MULTILINE)
    moved = 0
    for root, shape, opcode, _ in instructions(entry):
        passes = 1 if opcode == "parameter" else 0 if opcode in BOOKKEEPING else 2
        moved += (passes - bool(root)) * _bytes(shape)  # an output is not read back
    return Counts(*launches(entry), moved)


def count(function: Callable[..., Any], *arguments: Any) -> Counts:
    """The counts of `function`, compiled for arguments of these shapes."""

    def on_card(*values: Any) -> Any:
        # The kernels ask for the back end too, to avoid a fault in the CPU's LAPACK calls.
        with _named_card(), mock.patch.object(jax, "default_backend", lambda: "gpu"):
            return function(*values)

    shapes = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf), leaf.dtype, sharding=_card()), arguments
    )
    return count_module(jax.jit(full_precision(on_card)).lower(*shapes).compile(OPTIONS).as_text())
