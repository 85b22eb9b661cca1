"""The CPUs and memory that this job was given, which may be far less than the node has."""

import contextlib
import ctypes
import math
import os
import resource
from collections.abc import Iterator
from dataclasses import dataclass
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

# These count what is mapped, used or not. With each, the most that libraries were measured to map
# beyond their resident share. It is not read from this process, since scipy and Arrow load late.
ULIMITS = {
    "ulimit -v": (resource.RLIMIT_AS, 530 << 20),
    "ulimit -d": (resource.RLIMIT_DATA, 160 << 20),
}
BLAS_BUFFER = 32 << 20
USUAL_STACK = 8 << 20
# From glibc's malloc.h.
M_TRIM_THRESHOLD = -1
M_MMAP_THRESHOLD = -3
M_ARENA_MAX = -8
#: Freed arrays up to the first size are kept for the next ones, up to the second size in all.
KEPT_BYTES = (16 << 20, 64 << 20)


@dataclass(frozen=True)
class Limit:
    size: int
    source: str
    #: Bytes that count against it without being resident.
    reserved: int = 0

    @property
    def usable(self) -> int:
        return max(self.size - self.reserved, 0)


def silence_library_threads() -> None:
    """Keep BLAS, Arrow and bed-reader to the thread that calls them. Call before importing them.

    whinter's own pool then sets the CPU use, and no sum's order depends on the thread count. This
    also sets how the process allocates memory.
    """
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
    if any(resource.getrlimit(kind)[0] > 0 for kind, _ in ULIMITS.values()):
        _stop_reserving()
    else:
        _keep_freed_arrays()


def _stop_reserving() -> None:
    """glibc would map 64 MB for each thread, and Arrow 1 GB, out of what the job needs later."""
    os.environ["ARROW_DEFAULT_MEMORY_POOL"] = "system"
    with contextlib.suppress(AttributeError):  # Other C libraries have no mallopt.
        ctypes.CDLL(None).mallopt(M_ARENA_MAX, 1)


def _keep_freed_arrays() -> None:
    """glibc would hand each of numpy's temporaries back to the system, which must then zero its
    pages again for the next. That took a tenth of a small fit."""
    with contextlib.suppress(AttributeError):
        for setting, size in zip((M_MMAP_THRESHOLD, M_TRIM_THRESHOLD), KEPT_BYTES, strict=True):
            ctypes.CDLL(None).mallopt(setting, size)


def return_freed_memory() -> None:
    """glibc keeps what each thread has freed, where the next stage's thread cannot use it."""
    with contextlib.suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)


def thread_count(requested: int | None = None, root: Path = Path("/")) -> int:
    if requested is not None:
        require(1 <= requested <= 4096, "--threads", requested, "from 1 to 4096")
        return requested
    has_affinity = hasattr(os, "sched_getaffinity")
    limits = [len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1]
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
    """The most bytes that can be resident, and what sets that."""
    limit = tightest_limit(root=root)
    return limit.usable, limit.source


def tightest_limit(threads: int = 1, root: Path = Path("/"), on_disk: int = 0) -> Limit:
    """The bytes that are mapped from files `on_disk` count only against the address space."""
    limits = [Limit(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), "this machine")]
    cpus = _whole_number("SLURM_CPUS_ON_NODE") or thread_count()
    per_cpu = _whole_number("SLURM_MEM_PER_CPU") * cpus
    if megabytes := _whole_number("SLURM_MEM_PER_NODE") or per_cpu:
        limits.append(Limit(megabytes << 20, "Slurm"))
    for folder in _cgroup_folders("memory", root):
        sizes = _numbers(folder / "memory.max") + _numbers(folder / "memory.limit_in_bytes")
        limits += [Limit(size, "its cgroup") for size in sizes]
    for name, (kind, libraries) in ULIMITS.items():
        reserved = libraries + _pool_maps(threads) + on_disk * (kind == resource.RLIMIT_AS)
        limits.append(Limit(resource.getrlimit(kind)[0], name, reserved))
    return min((limit for limit in limits if limit.size > 0), key=lambda limit: limit.usable)


def _pool_maps(threads: int) -> int:
    """The bytes that the pool's threads map for themselves. On one thread there is no pool."""
    stack = resource.getrlimit(resource.RLIMIT_STACK)[0]
    return (threads > 1) * threads * (BLAS_BUFFER + (stack if stack > 0 else USUAL_STACK))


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
