"""What a rank may use of its node: memory, and BLAS threads."""

import contextlib
import functools
import importlib
import resource
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import psutil

from parlss.runtime.team import Team


def free_memory(team: Team) -> float:
    """Collective. Give the bytes that every rank of the team can still allocate."""
    own = memory_per_rank(team.on_this_node() * team.space.on_this_node())
    return float(team.space.min(team.min(own)))


def memory_per_rank(ranks_on_node: int) -> float:
    """Give the bytes that this rank can still allocate, within any limit on its job or process."""
    memory = psutil.virtual_memory()
    node = float(memory.available)
    for path in _control_group_limits():
        with contextlib.suppress(OSError, ValueError):  # absent, or "max"
            if (most := float(path.read_bytes())) < memory.total:
                node = min(node, most - _held(path))
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if limit == resource.RLIM_INFINITY:
        return node / ranks_on_node
    return min(node / ranks_on_node, limit - psutil.Process().memory_info().vms)


def _held(limit: Path) -> float:
    """Give the bytes that a control group uses, less the file cache, which can be dropped."""
    is_old = limit.name != "memory.max"
    try:
        used = float(
            limit.with_name("memory.usage_in_bytes" if is_old else "memory.current").read_text()
        )
        stated = dict(map(str.split, limit.with_name("memory.stat").read_text().splitlines()))
    except OSError:
        return 0.0
    prefix = "total_" if is_old else ""
    cache = sum(float(stated.get(f"{prefix}{kind}_file", 0)) for kind in ("active", "inactive"))
    return max(0.0, used - cache)


@functools.cache
def _control_group_limits() -> list[Path]:
    """List the files in which SLURM and containers state their memory limits."""
    paths = []
    top = Path("/sys/fs/cgroup")
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers in ("", "memory"):
                name = "memory.limit_in_bytes" if controllers else "memory.max"
                inside = Path(group.lstrip("/"))
                paths += [top / controllers / level / name for level in (inside, *inside.parents)]
    return [path for path in paths if path.exists()]


@functools.lru_cache(maxsize=1)
def _libraries(loaded_modules: int) -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextlib.contextmanager
def one_thread(blas: bool = False) -> Iterator[None]:
    """In the body, BLAS uses one thread: the ranks already fill the cores.

    The limit reaches only libraries that are loaded; `blas` loads the kernels' one first.
    """
    if blas:
        importlib.import_module("scipy.linalg.cython_blas")
    with _Limits.lock:
        # Finding the libraries takes milliseconds, and only an import can bring a new one.
        _Limits.undo.enter_context(_libraries(len(sys.modules)).limit(limits=1, user_api="blas"))
        _Limits.holders += 1
    try:
        yield
    finally:
        with _Limits.lock:
            _Limits.holders -= 1
            if not _Limits.holders:
                _Limits.undo.close()


class _Limits:
    """Counts the callers that limit BLAS, as only the last may lift the process's limit."""

    lock = threading.Lock()
    holders = 0
    undo = contextlib.ExitStack()
