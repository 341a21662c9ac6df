"""The input folders of sola-base and of Zaroli's SOLA code: matrix, data, volumes and targets."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy import sparse

from distinv.arrays import Array
from distinv.errors import InputError
from distinv.io.formats import text_matrix, text_vector
from distinv.io.formats.stored import ReadOptions, StoredMatrix, refuse_name
from distinv.io.reading import leading_rows
from distinv.io.tables.table_block import table_blocks
from distinv.watch import Watch

_TARGET = re.compile(r"Tk?_(\d+)(\.txt)?")


@dataclass(frozen=True)
class Folder:
    """Where each part is. Only the matrix is sure to exist."""

    matrix: Path
    data: Path
    sigma: Path | None
    volumes: Path | None
    targets: Path | None


def recognises(path: Path, head: bytes) -> bool:
    return path.is_dir() and ((path / "G").is_file() or any(path.glob("Gij_*.txt")))


def parts(path: Path) -> Folder:
    if (path / "G").is_file():
        names = ["G", "d", "dstd", "V", "T"]
    else:
        found = sorted(item.name for item in path.glob("Gij_*.txt"))
        if len(found) > 1:
            raise InputError(
                f"{path}: holds several matrices ({', '.join(found)}). Keep one to a folder."
            )
        ending = found[0].removeprefix("Gij")
        names = [found[0], f"di{ending}", "", f"Vj{ending}", "Target_kernels"]
    optional = [path / name if name and (path / name).exists() else None for name in names[2:]]
    return Folder(path / names[0], path / names[1], *optional)


def files(path: Path) -> list[Path]:
    return [part for part in vars(parts(path)).values() if part is not None]


def matrix(path: Path, request: ReadOptions) -> StoredMatrix:
    refuse_name(path, request)
    base = request.index_base or 0
    return text_matrix.matrix(
        parts(path).matrix, replace(request, index_base=base, layout="triplets")
    )


def target_files(path: Path) -> dict[int, Path]:
    """The targets of a folder, or of its folder of targets, by rising number."""
    folder = parts(path).targets if recognises(path, b"") else path
    named = ((_TARGET.fullmatch(item.name), item) for item in (folder.iterdir() if folder else ()))
    return dict(sorted((int(found[1]), item) for found, item in named if found))


def read_targets(path: Path, columns: int | None, watch: Watch) -> sparse.csr_array:
    """One row for each target file, in the order of their numbers."""
    found = target_files(path)
    if not found:
        raise InputError(
            f"{path}: holds no targets, as T/T_<k> or Target_kernels/Tk_<k>.txt. Check the folder."
        )
    rows: list[sparse.csr_array] = []
    for file in found.values():
        watch.progress("targets read", len(rows), len(found))
        target = _full_target(file) if file.name.startswith("Tk") else _sparse_target(file)
        columns = columns or target.shape[1]
        if target.shape[1] != columns:
            raise InputError(
                f"{file}: has {target.shape[1]} cells, not {columns}. Give one value per cell."
            )
        rows.append(target)
    return sparse.vstack(rows, format="csr")


def _full_target(path: Path) -> sparse.csr_array:
    return sparse.csr_array(text_vector.vector(path, ReadOptions())[None, :])


def _sparse_target(path: Path) -> sparse.csr_array:
    line, text = [*leading_rows(path, 1), (1, "")][0]
    if not re.fullmatch(r"[1-9]\d{0,8}", text.strip(), re.ASCII):
        raise InputError(
            f"{path}, line {line}: is not the number of cells. Begin with that number."
        )
    count = int(text)
    cells: list[Array] = [np.zeros(0)]
    values: list[Array] = [np.zeros(0)]
    for block in table_blocks(path, first_line=line + 1, width=2):
        cells.append(text_matrix.checked_indices(block, 0, 0, count - 1, "cell"))
        values.append(block.numbers(1))
    indices = np.concatenate(cells).astype(np.int32)
    return sparse.csr_array((np.concatenate(values), (0 * indices, indices)), (1, count))
