"""The jobs that wuc submits to a queue, and their replacement when they end too soon."""

import secrets
import shlex
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from wuc_cli.errors import InputError
from wuc_cli.record import note, warn

_RESTART_SECONDS = 10.0  # Dask restarts a crashed worker within its job, under the same name
_TRIES = 3


@dataclass
class _Job:
    """`end_mark` is a file that the job's script makes as it ends, even if no worker started."""

    submission: Any
    end_mark: Path
    last_seen: float | None = None

    def has_ended(self) -> bool:
        is_lost = (
            self.last_seen is not None and time.monotonic() - self.last_seen > _RESTART_SECONDS
        )
        return is_lost or self.end_mark.exists()


class QueueJobs:
    """Keeps up to `most` jobs of a dask-jobqueue `cluster` queued or running."""

    def __init__(self, cluster: Any, queue: str, most: int, logs: Path) -> None:
        self._cluster, self._queue, self._most, self._logs = cluster, queue, most, logs
        self._jobs: dict[str, _Job] = {}
        self._n_left = 0
        self._n_fruitless = 0  # jobs that have ended since a subject was last finished

    def start(self, n_subjects: int) -> None:
        self._n_left = n_subjects
        self._logs.mkdir(parents=True, exist_ok=True)
        self._watch_arrivals()
        self._fill()
        note(f"{len(self._jobs)} {self._queue} jobs are submitted.")

    def _watch_arrivals(self) -> None:
        """A job can connect and be killed between two calls of `tend`."""
        from distributed import SchedulerPlugin

        jobs = self._jobs

        class Arrivals(SchedulerPlugin):
            def add_worker(self, scheduler: Any, worker: str) -> None:
                if job := jobs.get(str(scheduler.workers[worker].name)):
                    job.last_seen = time.monotonic()

        self._cluster.scheduler.add_plugin(Arrivals())

    def tend(self, n_left: int) -> None:
        """Replace the jobs that have ended, or give up where replacing them leads nowhere."""
        if n_left < self._n_left:
            self._n_left, self._n_fruitless = n_left, 0
        connected = {str(worker.name) for worker in list(self._cluster.scheduler.workers.values())}
        for name, job in list(self._jobs.items()):
            if name in connected:
                job.last_seen = time.monotonic()
            elif job.has_ended():
                self._cancel(self._jobs.pop(name))
                self._n_fruitless += 1
        if len(self._jobs) >= min(self._most, n_left):
            return
        if self._n_fruitless < _TRIES * min(self._most, n_left):
            note(f"Jobs that end early are replaced. Their logs are in {self._logs}.")
            try:
                self._fill()
            except InputError as error:
                if not self._jobs:
                    raise
                self._most = len(self._jobs)
                warn(f"{error} The remaining jobs go on.")
        elif not self._jobs:
            raise InputError(
                f"--cluster {self._queue}: {self._n_fruitless} jobs in a row have ended without "
                f"finishing a subject. Read their logs in {self._logs}. If they ran out of time or "
                "memory, raise --cluster-option walltime= or --memory. A rerun skips the steps "
                "that are finished."
            )

    def close(self) -> None:
        while self._jobs:
            self._cancel(self._jobs.popitem()[1])

    def _fill(self) -> None:
        try:
            while len(self._jobs) < min(self._most, self._n_left):
                self._cluster.sync(self._submit)
        except (ValueError, RuntimeError, OSError) as error:
            raise cannot_start(self._queue, error) from error

    async def _submit(self) -> None:
        name = f"wuc-{secrets.token_hex(4)}"
        end_mark, options = self._logs / f"{name}.ended", dict(self._cluster.new_spec["options"])
        on_exit = f"trap {shlex.quote(f'touch {shlex.quote(str(end_mark))}')} EXIT"
        options["job_script_prologue"] = [on_exit, *options["job_script_prologue"]]
        submission = self._cluster.job_cls(self._cluster.scheduler_address, name=name, **options)
        await submission.start()
        self._jobs[name] = _Job(submission, end_mark)

    def _cancel(self, job: _Job) -> None:
        with suppress(OSError, RuntimeError):
            self._cluster.sync(job.submission.close)
        job.end_mark.unlink(missing_ok=True)


def cannot_start(queue: str, error: Exception) -> InputError:
    return InputError(
        f"--cluster {queue}: cannot start ({str(error).strip()}). Check --cluster-option, such "
        "as queue= and walltime=."
    )
