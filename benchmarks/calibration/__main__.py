"""Write the table of docs/calibration.md, and fail if a rate is above 5% by more than chance."""

import argparse
import logging
import zlib
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks.calibration import designs, maps, regions, surfaces, table
from benchmarks.calibration.scenarios import MODELS, NULLS
from wuc_cli.job import job
from wuc_cli.threads import granted_threads

# Each section, and how many studies it simulates under each null. Power takes a fifth as many.
SECTIONS = {
    "subject": (regions.one_subject, 2000),
    "group": (regions.group, 1000),
    "maps": (maps.group_maps, 500),
    "surfaces": (surfaces.group_maps, 500),
    "designs": (designs.other_distances, 200),
}


def run(section, truth, share):
    simulate, n_studies = SECTIONS[section]
    logging.getLogger("wuc_cli").setLevel(logging.ERROR)
    rng = np.random.default_rng(zlib.crc32(f"{section} {truth}".encode()))
    with job(threads=1):
        return simulate(truth, max(2, int(n_studies * share * (1 if truth in NULLS else 0.2))), rng)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--share", type=float, default=1.0, help="of the studies; writes nothing")
    parser.add_argument("--jobs", type=int, default=granted_threads())
    arguments, truths, failed = parser.parse_args(), (*NULLS, *MODELS), []
    with ProcessPoolExecutor(arguments.jobs) as pool:
        for section in arguments.only:
            futures = [pool.submit(run, section, truth, arguments.share) for truth in truths]
            results = {truth: f.result() for truth, f in zip(truths, futures, strict=True)}
            rows = table.rows_of(results)
            print(*table.lines_of(rows), sep="\n", flush=True)
            if arguments.share == 1:
                table.update_page(Path(__file__).parents[2] / "docs/calibration.md", rows)
            failed += [
                f"{test}, {model}, {null}"
                for null in NULLS
                for (test, model), p in results[null].items()
                if test != maps.WARNED and designs.BIASED not in test and table.is_too_high(p)
            ]
    if failed:
        raise SystemExit("Above 5% by more than chance:\n" + "\n".join(failed))


if __name__ == "__main__":
    main()
