"""Whether wuc wrote a file, which decides whether it may be replaced.

A folder's hidden ledger has a line for each version of each file whose name wuc chose. Lines are
only ever added, and before the file takes its name, so a killed run leaves nothing unlisted. A file
that the ledger does not name, such as one from wuc 1.0.0, is judged by its name and content.
"""

import gzip
import json
import os
import re
import zipfile
import zlib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

LEDGER = ".wuc-files"
_STATE_FOLDER = ".wuc"
_JSON_HEAD_BYTES = 2**22  # the versions come after the command, which a shell's glob makes long

# Of the usual writers of NIfTI, only ours starts with these: no time, name, level or system.
_GZIP_START = bytes.fromhex("1f8b08000000000000ff")
_RUN_FILE = re.compile(r"(.*run-.+)_(betas\.nii\.gz|residuals\.nii\.gz|sigmak\.tsv|design\.tsv)")
_PAGE_END = re.compile(rb"<p>wuc \d[^<]*, python [^<]*</p>\s*</footer>\s*</body>\s*</html>\s*$")
_PAIR_HEADER = "region\tcondition_a\tcondition_b\tdistance"
_HEADERS_BY_KIND = {
    "rdm": (_PAIR_HEADER,),
    "model": (_PAIR_HEADER,),
    "covariance": ("pair\t",),
    "scores": ("rdm\tregion\tmodel\t",),
    "group": (
        "rdm\tregion\tmodel\tscore",
        "region\tmodel\tmean\tsem\tp\t",
        "region\tmodel_a\tmodel_b\tdifference\t",
    ),
}


def written_by_wuc(path: Path) -> bool:
    """Whether the file is as wuc left it. Where that cannot be told, it is not."""
    if not path.is_file():
        return False
    if _needs_no_listing(path, path):
        return True
    if not is_listed(path):
        return _looks_like_ours(path)
    # The file is read first, since another job may replace it, and lists it before it does.
    checksum = _checksum(path)
    return checksum in _listed_checksums(path)


def is_listed(path: Path) -> bool:
    return bool(_listed_checksums(path))


def enter_in_ledgers(contents: Mapping[Path, Path]) -> None:
    """List each path with the checksum of the file that is about to take its name."""
    lines: dict[Path, list[str]] = {}
    for path, content in contents.items():
        if _needs_no_listing(path, content):
            continue
        lines.setdefault(path.parent, []).append(f"{_checksum(content)} {json.dumps(path.name)}")
    for folder, entries in lines.items():
        # In a shared folder the ledger may be a colleague's. Our files then stay unlisted.
        with suppress(PermissionError), (folder / LEDGER).open("a+b") as ledger:
            with suppress(OSError, AttributeError):  # some file systems have no locks
                os.lockf(ledger.fileno(), os.F_LOCK, 0)
            ledger.seek(0)
            known = ledger.read().decode("latin-1")
            new = "".join(f"{entry}\n" for entry in entries if f"{entry}\n" not in known)
            cut_short = known[-1:] not in ("", "\n")
            ledger.write(("\n" * cut_short + new).encode())
            ledger.flush()
            os.fsync(ledger.fileno())


def record_kind(path: Path) -> str | None:
    """The `kind` in a JSON record from wuc; None for any other file."""
    head = _start(path, _JSON_HEAD_BYTES).decode("latin-1")
    kind = re.search(r'"format_version".*?"kind": "([\w-]+)"', head[:200], re.DOTALL)
    return kind[1] if kind and re.search(r'"versions":\s*\{\s*"wuc"', head) else None


def _needs_no_listing(path: Path, content: Path) -> bool:
    """A record says itself that it is ours, and the stamps of `wuc bids` lie in our own folder."""
    is_stamp = path.parent.name == _STATE_FOLDER
    return path.suffix == ".json" and (is_stamp or record_kind(content) is not None)


def _checksum(path: Path) -> str:
    from isal.isal_zlib import crc32

    checksum = size = 0
    with path.open("rb") as file:
        while piece := file.read(2**20):
            checksum, size = crc32(piece, checksum), size + len(piece)
    return f"{checksum:08x} {size}"


def _listed_checksums(path: Path) -> list[str]:
    name = f" {json.dumps(path.name)}"
    lines = _start(path.parent / LEDGER, -1).decode("latin-1").splitlines()
    return [line.removesuffix(name) for line in lines if line.endswith(name)]


def _start(path: Path, n_bytes: int) -> bytes:
    """The file's first bytes; none if it cannot be read."""
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return file.read(n_bytes)
    return b""


def _first_lines(path: Path) -> list[str]:
    return _start(path, 2**22).decode(errors="replace").splitlines(keepends=True) or [""]


def _looks_like_ours(path: Path) -> bool:
    name, folder = path.name, path.parent
    if run := _RUN_FILE.fullmatch(name):
        return _is_our_run_file(path, run[1])
    if name.endswith("_statmap.nii.gz"):
        return _is_our_image(path)
    if name == "betas.tsv":
        return _is_our_betas_table(path)
    if name == "mask.nii.gz":
        return _is_our_image(path) and any(map(_is_our_image, folder.glob("*run-*_betas.nii.gz")))
    if name in ("atlas.nii.gz", "atlas.tsv"):
        return _is_our_atlas(path)
    if name.endswith("_clusters.tsv"):
        prefix = name.removesuffix("_clusters.tsv")
        return _first_lines(path)[0].startswith("cluster\tn_voxels\tvolume_mm3\t") and (
            record_kind(folder / f"{prefix}.json") == "group-maps"
            or _is_our_image(folder / f"{prefix}_stat-t_statmap.nii.gz")
        )
    if path.suffix == ".html":
        return _PAGE_END.search(_start(path, 2**28)[-1000:]) is not None
    if path.suffix == ".npz":
        with suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
            return {"format_version.npy", "provenance.npy"} <= set(archive.namelist())
    return path.suffix == ".tsv" and _fits_its_sidecar(path)


def _is_our_image(path: Path) -> bool:
    if _start(path, len(_GZIP_START)) != _GZIP_START:
        return False
    import nibabel

    with suppress(OSError, EOFError, zlib.error), gzip.open(path) as file:
        raw = file.read(nibabel.Nifti2Header.sizeof_hdr)
        for layout in (nibabel.Nifti1Header, nibabel.Nifti2Header):
            if layout.may_contain_header(raw):
                header = layout(raw[: layout.sizeof_hdr], check=False)
                is_float32, in_mm_alone = header["datatype"] == 16, header["xyzt_units"] == 2
                return bool(is_float32 and in_mm_alone and not header["descrip"].item())
    return False


def _is_our_run_file(path: Path, run: str) -> bool:
    if path.suffix == ".gz":
        return _is_our_image(path)
    corner, *conditions = _first_lines(path.with_name(f"{run}_sigmak.tsv"))[0].split("\t")
    if corner != "condition" or not _is_our_image(path.with_name(f"{run}_betas.nii.gz")):
        return False
    header, *rows = _first_lines(path)
    cells = rows[0].rstrip("\n").split("\t")[1:] if rows else [""]
    if not all(re.fullmatch(r"-?\d+(\.\d+|(\.\d+)?e[+-]\d+)", cell) for cell in cells):
        return False
    return path.name.endswith("_sigmak.tsv") or (
        header.startswith("\t".join(conditions).rstrip("\n"))
        and record_kind(path.with_name("betas.json")) != "simulation"
    )


def _is_our_atlas(path: Path) -> bool:
    truth = path.with_name("truth.tsv")
    if not _fits_its_sidecar(truth):
        return False
    if path.suffix == ".gz":
        return _is_our_image(path)
    rows = _start(truth, -1).decode(errors="replace").splitlines()[1:]
    regions = dict.fromkeys(row.split("\t")[0] for row in rows)
    listed = (f"{index}\t{name}\n" for index, name in enumerate(regions, 1))
    return _first_lines(path) == ["index\tname\n", *listed]


def _is_our_betas_table(table: Path) -> bool:
    """Users write betas tables with the same header, but for images of their own."""
    header, *rows = _first_lines(table)
    images = {row.split("\t")[-2:][0] for row in rows}
    return (
        header == "run\tcondition\tpath\tvolume\n"
        and all(_RUN_FILE.fullmatch(name) and "/" not in name for name in images)
        and any(_is_our_image(table.with_name(name)) for name in images)
    )


def _fits_its_sidecar(table: Path) -> bool:
    kind = record_kind(table.with_suffix(".json"))
    return _first_lines(table)[0].startswith(_HEADERS_BY_KIND.get(kind or "", ()))
