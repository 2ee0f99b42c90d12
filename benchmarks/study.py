"""`wuc bids` on 4 and on 40 simulated subjects, from BOLD to the group's report."""

import tempfile
from pathlib import Path

from benchmarks.measuring import report, run_wuc
from tests.support.bids_study import write_bids


def measure(n_subjects):
    with tempfile.TemporaryDirectory() as scratch:
        raw = write_bids(Path(scratch, "raw"), n_subjects, shape=(16, 16, 12), n_times=120)
        arguments = "bids", raw, Path(scratch, "out")
        models = "--model", Path(scratch, "models/*.tsv")
        first, again, group = (
            run_wuc(*arguments, level, *models) for level in ("participant", "participant", "group")
        )
    report(f"{n_subjects} subjects", f"participant {first}; rerun {again}; group {group}")
    return first


if __name__ == "__main__":
    few, many = measure(4), measure(40)
    time, memory = many.seconds / few.seconds, many.gigabytes / few.gigabytes
    report(
        "10× the subjects",
        f"{time:.1f}× the time, {memory:.2f}× the memory",
        time <= 10.5 and memory <= 1.05,
    )
