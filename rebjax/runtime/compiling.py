"""Compile functions, or load them from disk, and keep only the most recently used machine code in memory.

`jax.jit` keeps its code for every shape that it has seen. On a CPU that code is mapped in small
pieces, and a process that runs out of mappings (65,530 on Linux) dies. So every kernel is
compiled ahead of time from a throwaway function, and this module holds the only reference.
"""

from __future__ import annotations

import functools
import itertools
import pickle
import re
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

from rebjax.common.arrays import target
from rebjax.runtime import disk
from rebjax.runtime.fingerprint import fingerprint
from rebjax.runtime.progress import waiting
from rebjax.runtime.threads import in_thread

_MOST_KERNELS = 96
_MOST_PIECES = 5000  # a piece of machine code takes three mappings
_ABANDONED_PER_SWEEP = 192
_FROM_JAX_CACHE = "/jax/compilation_cache/cache_hits"  # such code would be serialised without its functions
_SET_UP_BY_LOWERING = r'custom_call_target="[^"]*(?:callback|lapack)'  # so another process would lack them
_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_use_fusion_emitters": False,  # the older code generator compiles faster
    # In jaxlib 0.10.2, YNNPACK's fused sums can return garbage.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,cse_barrier_expander",  # our threads, and our barriers
}
_TINY_LOOPS = "small-while-loop-hoisting"  # this pass can double the speed, but fails on a loop that holds a barrier
_GPU_OPTIONS = {"xla_gpu_enable_triton_gemm": False}  # it fails to compile some of a study's batched products
_OPTIONS: dict[str, dict[str, Any]] = {"cpu": _CPU_OPTIONS, "gpu": _GPU_OPTIONS}


@dataclass
class _Entry:
    lock: threading.Lock = field(default_factory=threading.Lock)
    code: Any = None
    pieces: int = 0


_entries: OrderedDict[Hashable, _Entry] = OrderedDict()
_lock = threading.Lock()
_unknown: set[str] = set()  # options
_abandoned, _occasions = itertools.count(1), itertools.count(1)
_occasion = jax.make_user_context(0)


def compiled(
    key: Any, make: Callable[[], Callable[..., Any]], devices: Sequence[Any], *arguments: Any, brief: bool = False
) -> Any:
    """The machine code of `make()` for arguments like these. `key` must determine what `make` returns.

    `brief` says that it will hardly run, and is not worth optimising.
    """
    leaves, tree = jax.tree.flatten(arguments)
    shapes = tuple((np.shape(leaf), getattr(leaf, "dtype", type(leaf))) for leaf in leaves)
    key = (key, tree, shapes, _options(devices[0].platform, brief), jax.enable_x64.value)
    with _lock:
        entry = _entries.setdefault((key, *devices), _Entry())
        _entries.move_to_end((key, *devices))
    with entry.lock:  # threads that want the same kernel wait for one of them
        if entry.code is None:
            name = fingerprint(key, devices) if disk.folder() else None
            if not (name and _load(entry, name, devices, arguments)):
                with waiting("compiling for this design"), _events() as events:
                    code = compile_now(make(), devices[0].platform, arguments, brief)
                text = code.as_text() or ""
                entry.code, entry.pieces = code, text.count(" fusion(")
                if name and _FROM_JAX_CACHE not in events and not re.search(_SET_UP_BY_LOWERING, text):
                    _store(entry, name)
            _release_oldest()
    return entry.code


def compile_now(function: Callable[..., Any], platform: str, arguments: Sequence[Any], brief: bool = False) -> Any:
    with target(platform):
        return _compile(jax.jit(lambda *given: function(*given)).lower(*arguments), platform, brief)


def _compile(lowered: Any, platform: str, brief: bool) -> Any:
    """If it fails, try without any option that this release lacks, and only then without the pass that can fail."""
    options = {name: value for name, value in _options(platform, brief) if name not in _unknown}
    try:
        return in_thread(functools.partial(lowered.compile, options))
    except RuntimeError:  # options come and go between releases
        _unknown.update(name for name, value in options.items() if not _is_known(name, value))
        if _unknown.isdisjoint(options) and platform != "cpu":
            raise
    if not _unknown.isdisjoint(options):
        return _compile(lowered, platform, brief)
    options["xla_disable_hlo_passes"] = f"{options.get('xla_disable_hlo_passes', '')},{_TINY_LOOPS}"
    return in_thread(functools.partial(lowered.compile, options))


def _options(platform: str, brief: bool) -> tuple[tuple[str, Any], ...]:
    unoptimised = {"xla_backend_optimization_level": 0} if brief and platform == "cpu" else {}
    return tuple((_OPTIONS.get(platform, {}) | unoptimised).items())


def _is_known(name: str, value: Any) -> bool:
    try:
        in_thread(functools.partial(jax.jit(jax.lax.optimization_barrier).lower(0.0).compile, {name: value}))
    except RuntimeError:
        return False
    return True


@contextmanager
def _events() -> Iterator[set[str]]:
    """What JAX reports meanwhile, from any thread."""
    seen: set[str] = set()

    def listen(event: str, **details: Any) -> None:
        seen.add(event)

    jax.monitoring.register_event_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_listener(listen)


def _load(entry: _Entry, name: str, devices: Sequence[Any], arguments: tuple[Any, ...]) -> bool:
    if (content := disk.read(name)) is None:
        return False
    try:
        code, results, entry.pieces = pickle.loads(content)
        load, given = serialize_executable.deserialize_and_load, jax.tree.structure((arguments, {}))
        entry.code = in_thread(lambda: load(code, given, results, devices[0].client, devices))
    except Exception:  # whatever the back end objects to, compiling is the cure
        return False
    return True


def _store(entry: _Entry, name: str) -> None:
    try:
        code, _, results = in_thread(lambda: serialize_executable.serialize(entry.code))
        content = pickle.dumps((code, results, entry.pieces))
    except Exception:  # not every back end can serialise every kernel
        return
    disk.write(name, content)


def _release_oldest() -> None:
    """Code that is still running stays alive through its caller's reference."""
    with _lock:
        while len(_entries) > 1 and (
            len(_entries) > _MOST_KERNELS or sum(entry.pieces for entry in _entries.values()) > _MOST_PIECES
        ):
            _entries.popitem(last=False)
            _leave_traces_behind()


def traced_afresh() -> AbstractContextManager[None]:
    """A context in which JAX reuses no earlier trace.

    It remembers each jitted helper, loop body and branch by the function's identity, and so would
    miss a change to the variables that one of those reads.
    """
    _leave_traces_behind()
    return _occasion(next(_occasions))


def _leave_traces_behind() -> None:
    """JAX keeps a trace of each of its own functions for every shape and context: over 1 MB for each design."""
    if next(_abandoned) % _ABANDONED_PER_SWEEP == 0:
        jax.clear_caches()
