"""The CPUs and memory that this job was given, which may be far less than the node has."""

import contextlib
import math
import os
import resource
from collections.abc import Iterator
from pathlib import Path

from whinter_cli.settings.checks import require

THREAD_VARIABLES = (
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "OMP_NUM_THREADS",
    "NUMBA_NUM_THREADS",
    "RAYON_NUM_THREADS",
    "ARROW_IO_THREADS",
)


def silence_library_threads() -> None:
    """Keep BLAS, Arrow and bed-reader to the thread that calls them. Call before importing them.

    whinter's own pool then sets the CPU use, and no sum's order depends on the thread count.
    """
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))


def thread_count(requested: int | None = None, root: Path = Path("/")) -> int:
    if requested is not None:
        require(1 <= requested <= 4096, "--threads", requested, "from 1 to 4096")
        return requested
    limits = [
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    ]
    if slurm := _whole_number("SLURM_CPUS_PER_TASK"):
        limits.append(slurm)
    for folder in _cgroup_folders("cpu", root):
        quota = _numbers(folder / "cpu.max") or (
            _numbers(folder / "cpu.cfs_quota_us") + _numbers(folder / "cpu.cfs_period_us")
        )
        if len(quota) == 2 and min(quota) > 0:
            limits.append(math.ceil(quota[0] / quota[1]))
    return min(limits)


def memory_limit(root: Path = Path("/")) -> tuple[int, str]:
    """The tightest limit in bytes, and what sets it."""
    limits = [(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), "this machine")]
    per_cpu = _whole_number("SLURM_MEM_PER_CPU") * (
        _whole_number("SLURM_CPUS_ON_NODE") or thread_count()
    )
    if megabytes := _whole_number("SLURM_MEM_PER_NODE") or per_cpu:
        limits.append((megabytes << 20, "Slurm"))
    for folder in _cgroup_folders("memory", root):
        sizes = _numbers(folder / "memory.max") + _numbers(folder / "memory.limit_in_bytes")
        limits += [(size, "its cgroup") for size in sizes]
    for kind, name in ((resource.RLIMIT_AS, "ulimit -v"), (resource.RLIMIT_DATA, "ulimit -d")):
        limits.append((resource.getrlimit(kind)[0], name))
    return min(limit for limit in limits if limit[0] > 0)


def _whole_number(variable: str) -> int:
    value = os.environ.get(variable, "")
    return int(value) if value.isdecimal() else 0


def _numbers(path: Path) -> list[int]:
    """The file's integers, or none if it is absent or says "max"."""
    with contextlib.suppress(OSError, ValueError):
        return [int(word) for word in path.read_text().split()]
    return []


def _cgroup_folders(controller: str, root: Path) -> Iterator[Path]:
    """This process's cgroup and its ancestors, any of which may hold the limit (v1 or v2)."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, name = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            group = Path(name.lstrip("/"))
            for level in (group, *group.parents):
                yield root / "sys/fs/cgroup" / (controller if controllers else "") / level
