"""What each of a queue's jobs asks for, as arguments to dask-jobqueue."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from wuc_cli.errors import InputError
from wuc_cli.record import note
from wuc_cli.settings import parse_memory
from wuc_cli.study.plan import Recipe

_DEFAULT_MEMORY, _DEFAULT_HOURS = "8G", 4
_DASK_WALLTIMES = (None, "00:30:00", "00:30")
_TIME_DIRECTIVE = re.compile(r"(^|\s)(-t|-W\s*\d|--time)|walltime=|[hs]_rt=")
_LISTS = ("job_extra_directives", "job_script_prologue", "job_directives_skip", "worker_extra_args")
# All else stays text, so that an account such as 00123 keeps its zeros.
_INTEGERS = ("port", "cores", "processes", "job_cpu", "ncpus", "mem", "death_timeout", "n_workers")
_BOOLEANS = ("nanny", "use_stdin", "security")


def log_folder(recipe: Recipe) -> Path:
    return recipe.output / ".wuc" / "logs"


def queue_arguments(queue: str, options: Sequence[str], recipe: Recipe) -> dict[str, Any]:
    """Each job is one worker that takes one subject at a time. `options` are KEY=VALUE."""
    arguments: dict[str, Any] = {
        "cores": recipe.threads or 1,
        "processes": 1,
        "memory": f"{parse_memory(recipe.memory or _DEFAULT_MEMORY)}B",
        "log_directory": str(log_folder(recipe)),
        # Dask would pause a worker at 80% of the job's memory, and restart it at 95%.
        "worker_extra_args": ["--resources", "subject=1", "--memory-limit", "0"],
        "scheduler_options": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    }
    for option in options:
        key, text = option.split("=", 1)
        key = key.replace("-", "_")
        if key in _LISTS:
            arguments.setdefault(key, []).append(text)
        else:
            place = arguments["scheduler_options"] if key in ("host", "port") else arguments
            place[key] = _typed(key, text)
    for key in ("job_extra_directives", "job_script_prologue"):
        arguments.setdefault(key, list(_configured(queue, key, arguments) or ()))
    _ask_for_time(queue, arguments)
    if queue == "sge":
        _ask_sge_for_resources(arguments)
    return arguments


def _typed(key: str, text: str) -> Any:
    if key in _INTEGERS and text.isdecimal():
        return int(text)
    if key in _BOOLEANS:
        if text.lower() not in ("true", "false", "1", "0"):
            raise InputError(f"--cluster-option {key}={text}: give true or false.")
        return text.lower() in ("true", "1")
    return text


def _configured(queue: str, key: str, arguments: dict[str, Any]) -> Any:
    """A setting from the user's own configuration of Dask."""
    import dask
    import dask_jobqueue  # noqa: F401 (it registers the defaults)

    return dask.config.get(f"jobqueue.{arguments.get('config_name', queue)}.{key}", None)


def _ask_for_time(queue: str, arguments: dict[str, Any]) -> None:
    """Dask's own default of half an hour is too short for a large subject's searchlight."""
    directives = arguments["job_extra_directives"]
    if (
        "walltime" in arguments
        or _configured(queue, "walltime", arguments) not in _DASK_WALLTIMES
        or any(map(_TIME_DIRECTIVE.search, directives))
    ):
        return
    arguments["walltime"] = f"{_DEFAULT_HOURS:02d}:00" + ("" if queue == "lsf" else ":00")
    if queue == "slurm":  # or a partition with a lower limit would hold the job for ever
        directives.append("--time-min=30")
    note(f"Each job asks for {_DEFAULT_HOURS} hours. Change that with --cluster-option walltime=.")


def _ask_sge_for_resources(arguments: dict[str, Any]) -> None:
    """dask-jobqueue asks SGE for neither memory nor cores, since sites name them differently."""
    from dask.utils import parse_bytes

    directives, cores = arguments["job_extra_directives"], int(arguments["cores"])
    resources = arguments.get("resource_spec") or _configured("sge", "resource_spec", arguments)
    given = " ".join([resources or "", *directives])
    added = []
    if not re.search(r"(mem|rss|ram|h_data)\w*=", given):
        megabytes = math.ceil(parse_bytes(arguments["memory"]) / cores / 2**20)  # for each slot
        added.append(f"-l mem_free={megabytes}M")
    if cores > 1 and "-pe " not in given:
        added.append(f"-pe smp {cores}")
    if added:
        note(
            f"Each job asks SGE for {' '.join(added)}. If your site has other names, give them "
            "as in --cluster-option resource_spec=h_vmem=8G 'job_extra_directives=-pe threads 2'."
        )
    directives += added
    if "-S " not in given:  # SGE ignores the script's first line, and often defaults to csh
        directives.append("-S /bin/bash")
