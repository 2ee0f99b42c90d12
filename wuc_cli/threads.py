"""How many threads a job may use, and the one way in which it uses them.

BLAS always runs on one thread, since its sums depend on how it splits the work. Parallel work is
instead cut into pieces that do not depend on the thread count, so results are the same to the bit.
"""

import math
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar, copy_context
from pathlib import Path
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

BLAS_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMEXPR_NUM_THREADS",
)
SCHEDULER_VARIABLES = (
    "SLURM_CPUS_PER_TASK",
    "SLURM_CPUS_ON_NODE",
    "NSLOTS",  # SGE
    "NCPUS",  # PBS Pro
    "PBS_NUM_PPN",  # Torque
    "LSB_DJOB_NUMPROC",
)
_CGROUP_ROOT, _CGROUP_MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")

_allowed: ContextVar[int | None] = ContextVar("threads", default=None)


def granted_threads() -> int:
    """The least of the CPU affinity, the cgroup's quota and the scheduler's grant."""
    affinity = getattr(os, "sched_getaffinity", None)
    limits = [len(affinity(0)) if affinity else os.cpu_count() or 1, *cgroup_quotas()]
    grants = (os.environ.get(name, "") for name in SCHEDULER_VARIABLES)
    return max(1, min(limits + [int(grant) for grant in grants if grant.isdecimal()]))


def _cgroup_folders(controller: str, root: Path, membership: Path) -> set[Path]:
    """The folders of this process's cgroup and its ancestors, in cgroup v2 and v1."""
    folders = {root, root / controller}
    with suppress(OSError, ValueError):
        for line in membership.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                top, group = root / controller if controllers else root, Path(name.lstrip("/"))
                folders |= {top / level for level in (group, *group.parents)}
    return folders


def cgroup_quotas(root: Path = _CGROUP_ROOT, membership: Path = _CGROUP_MEMBERSHIP) -> list[int]:
    """The CPU quotas that hold for this process, in cores."""
    quotas = []
    for folder in _cgroup_folders("cpu", root, membership):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):
                quota, period = map(int, " ".join((folder / n).read_text() for n in names).split())
                if quota > 0:
                    quotas.append(math.ceil(quota / period))
    return quotas


def cgroup_memory_limits(
    root: Path = _CGROUP_ROOT, membership: Path = _CGROUP_MEMBERSHIP
) -> list[int]:
    """The limits on memory that hold for this process, in bytes."""
    limits = []
    for folder in _cgroup_folders("memory", root, membership):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                limits.append(int((folder / name).read_text()))
    return limits


def allowed_threads() -> int:
    return _allowed.get() or granted_threads()


@contextmanager
def allowing_threads(count: int | None) -> Iterator[None]:
    token = _allowed.set(count or allowed_threads())
    try:
        yield
    finally:
        _allowed.reset(token)


def parallel_map(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`function` of each item, in order, on the allowed threads.

    The calling thread is one of the workers, so N threads means N in all, and a signal stops the
    work after the items in hand. Of several errors, that of the first item is raised.
    """
    work = list(items)
    n_threads = min(allowed_threads(), len(work))
    if n_threads <= 1:
        return [function(item) for item in work]
    queue = iter(range(len(work)))
    results: dict[int, Result] = {}
    failures: dict[int, Exception] = {}
    stop = threading.Event()

    def drain() -> None:
        with allowing_threads(1):
            while not stop.is_set() and (index := next(queue, None)) is not None:
                try:
                    results[index] = function(work[index])
                except Exception as error:
                    failures[index] = error
                    stop.set()

    workers = [
        threading.Thread(target=copy_context().run, args=(drain,), daemon=True)
        for _ in range(n_threads - 1)
    ]
    for worker in workers:
        worker.start()
    try:
        drain()
    finally:
        stop.set()
        for worker in workers:
            worker.join()
    if failures:
        raise failures[min(failures)]
    return [results[index] for index in range(len(work))]
