"""Running subjects on Dask. Workers get paths and settings, and need the same file system."""

import logging
import time
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from shutil import which
from typing import Any

from wuc_cli.errors import InputError
from wuc_cli.settings import Cluster, check_range
from wuc_cli.study.job_scripts import log_folder, queue_arguments
from wuc_cli.study.participant import Outcome, run_subject
from wuc_cli.study.plan import Recipe, Subject
from wuc_cli.study.queue_jobs import QueueJobs, cannot_start

_CONNECT_SECONDS = 10
_WORKER_SECONDS, _QUEUE_SECONDS = 60.0, 12 * 3600.0
_SUBMITTERS = {"slurm": "sbatch", "pbs": "qsub", "sge": "qsub", "lsf": "bsub"}


@dataclass(frozen=True, kw_only=True)
class ClusterSettings:
    """Either a running `scheduler` to join, or a `cluster` to start with up to `jobs` workers."""

    scheduler: str | None = None
    cluster: Cluster | None = None
    jobs: int = 8
    options: tuple[str, ...] = ()
    wait: float | None = None

    def __post_init__(self) -> None:
        check_range("--jobs", self.jobs, 1, 100_000)
        if self.scheduler and self.cluster:
            raise InputError("--scheduler and --cluster are both given. Choose one.")
        if self.options and not (self.cluster and all("=" in option for option in self.options)):
            raise InputError("--cluster-option takes KEY=VALUE, and needs --cluster.")


def _start_cluster(settings: ClusterSettings, recipe: Recipe, stack: ExitStack) -> Any:
    import dask_jobqueue

    name = str(settings.cluster)
    if not which(_SUBMITTERS[name]):
        raise InputError(
            f"--cluster {name}: {_SUBMITTERS[name]} is not on the PATH. Run on a login node."
        )
    try:
        kind = getattr(dask_jobqueue, f"{name.upper()}Cluster")
        return stack.enter_context(kind(**queue_arguments(name, settings.options, recipe)))
    except InputError:
        raise
    except (TypeError, ValueError, RuntimeError, OSError) as error:
        raise cannot_start(name, error) from error


def run_on_dask(
    subjects: list[Subject], recipe: Recipe, settings: ClusterSettings
) -> Iterator[Outcome]:
    """Each subject's outcome, as it ends. Dask gives the subject of a dead worker to another."""
    try:
        import distributed

        if settings.cluster:
            import dask_jobqueue  # noqa: F401
    except ImportError as error:
        raise InputError(
            "Dask is not installed. Install wuc with its cluster extra: pip install '.[cluster]'."
        ) from error
    for name in ("distributed", "distributed.client", "dask_jobqueue", "tornado"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    with ExitStack() as stack:
        address, jobs = settings.scheduler, None
        if settings.cluster:
            address = _start_cluster(settings, recipe, stack)
            jobs = QueueJobs(address, settings.cluster, settings.jobs, log_folder(recipe))
            stack.callback(jobs.close)
            jobs.start(len(subjects))
        try:
            client = stack.enter_context(
                distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
            )
        except (OSError, ValueError, AssertionError) as error:
            raise InputError(
                f"--scheduler {settings.scheduler}: cannot be reached within {_CONNECT_SECONDS} s "
                f"({error}). Check the address, and that the scheduler is running."
            ) from error
        recipe = replace(recipe, threads=recipe.threads or 1)
        resources = {"subject": 1} if settings.cluster else None
        futures = {
            client.submit(run_subject, subject, recipe, pure=False, resources=resources): subject
            for subject in subjects
        }
        # A queue may hold its jobs back for hours, but a running cluster should have workers.
        patience = settings.wait or (_WORKER_SECONDS if settings.scheduler else _QUEUE_SECONDS)
        yield from _gather(client, futures, patience, jobs)


def _gather(
    client: Any, futures: dict[Any, Subject], patience: float, jobs: QueueJobs | None
) -> Iterator[Outcome]:
    last_worker = time.monotonic()
    while futures:
        for future in [future for future in futures if future.done()]:
            subject = futures.pop(future)
            try:
                yield future.result()
            except Exception as error:
                yield Outcome(subject.name, error=f"its worker failed: {error!r}")
        try:
            if client.status == "running" and client.nthreads():
                last_worker = time.monotonic()
        except OSError:
            pass  # a lost scheduler counts as having no workers
        if futures and jobs:
            jobs.tend(len(futures))
        if futures and time.monotonic() - last_worker > patience:
            raise InputError(
                f"The cluster has had no worker for {patience:g} s. Start some, or give --wait "
                "SECONDS; a rerun skips the subjects that are finished."
            )
        time.sleep(0.2 if futures else 0)
