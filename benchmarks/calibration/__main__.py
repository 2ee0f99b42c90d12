"""Write the table of docs/calibration.md, and fail if a rate is above 5% by more than chance."""

import argparse
import logging
import zlib
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks.calibration import designs, group_designs, maps, regions, surfaces, table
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
# This section's tests have nulls of their own, and so a table of their own.
GROUP_DESIGNS, N_GROUP_STUDIES = "group-designs", 500
PAGE = Path(__file__).parents[2] / "docs/calibration.md"


def run(section, truth, share):
    simulate, n_studies = SECTIONS[section]
    logging.getLogger("wuc_cli").setLevel(logging.ERROR)
    rng = np.random.default_rng(zlib.crc32(f"{section} {truth}".encode()))
    with job(threads=1):
        return simulate(truth, max(2, int(n_studies * share * (1 if truth in NULLS else 0.2))), rng)


def run_group_design(null, share):
    simulate, n_studies = group_designs.NULLS[null], max(10, int(N_GROUP_STUDIES * share))
    logging.getLogger("wuc_cli").setLevel(logging.ERROR)
    rng = np.random.default_rng(zlib.crc32(null.encode()))
    with job(threads=1):
        return simulate(n_studies, rng, False), simulate(n_studies // 5, rng, True)


def group_design_failures(pool, share):
    nulls = list(group_designs.NULLS)
    results = dict(zip(nulls, pool.map(run_group_design, nulls, [share] * len(nulls)), strict=True))
    rows = sorted(table.rows_by_null(results), key=lambda row: row[0])
    print(*table.lines_of(rows, table.BY_NULL_HEADER), sep="\n", flush=True)
    if share == 1:
        table.update_page(PAGE, rows, table.BY_NULL_HEADER)
    return [
        f"{test}, {null}"
        for null, (tests, _) in results.items()
        for test, p in tests.items()
        if table.is_too_high(p)
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    sections = [*SECTIONS, GROUP_DESIGNS]
    parser.add_argument("--only", nargs="+", choices=sections, default=sections)
    parser.add_argument("--share", type=float, default=1.0, help="of the studies; writes nothing")
    parser.add_argument("--jobs", type=int, default=granted_threads())
    arguments, truths, failed = parser.parse_args(), (*NULLS, *MODELS), []
    with ProcessPoolExecutor(arguments.jobs) as pool:
        for section in arguments.only:
            if section == GROUP_DESIGNS:
                failed += group_design_failures(pool, arguments.share)
                continue
            futures = [pool.submit(run, section, truth, arguments.share) for truth in truths]
            results = {truth: f.result() for truth, f in zip(truths, futures, strict=True)}
            rows = table.rows_of(results)
            print(*table.lines_of(rows), sep="\n", flush=True)
            if arguments.share == 1:
                table.update_page(PAGE, rows)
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
