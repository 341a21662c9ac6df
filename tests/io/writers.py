"""Writers of other programs' formats, from their specifications or by SciPy.

Each takes a path, a dense matrix and its data, and returns the INPUT arguments that name them.
"""

import gzip
from functools import partial

import h5py
import numpy as np
import scipy.io
from scipy import sparse


def with_data(path, data):
    np.savetxt(path.with_name("data.txt"), data)
    return [path, path.with_name("data.txt")]


def entries(matrix, base=0):
    rows, columns = np.nonzero(matrix)
    order = np.random.default_rng(0).permutation(len(rows))
    places = zip(rows[order], columns[order], strict=True)
    return "".join(f"{i + base} {j + base} {float(matrix[i, j])!r}\n" for i, j in places)


def market(path, matrix, data, form=sparse.coo_array, opener=open):
    with opener(path, "wb") as file:
        scipy.io.mmwrite(file, form(matrix))
    return with_data(path, data)


def npy(path, matrix, data, order="C", dtype="<f8"):
    with path.open("wb") as file:
        np.save(file, np.array(matrix, dtype, order=order))
    return with_data(path, data)


def sparse_npz(path, matrix, data, form="csr"):
    with path.open("wb") as file:
        sparse.save_npz(file, sparse.coo_array(matrix).asformat(form))
    return with_data(path, data)


def named_npz(path, matrix, data):
    with path.open("wb") as file:
        np.savez(file, kernel=matrix, picks=data)
    return [path]


def mat(path, matrix, data, form=sparse.csc_array, **options):
    with path.open("wb") as file:
        scipy.io.savemat(file, {"G": form(matrix), "d": data[:, None]}, **options)
    return [path]


def mat73(path, matrix, data, is_sparse=True):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["d"] = data[None, :]
        if is_sparse:
            stored, group = sparse.csc_array(matrix), file.create_group("G")
            group.update(data=stored.data, ir=stored.indices, jc=stored.indptr)
            group.attrs["MATLAB_sparse"] = np.uint64(len(matrix))
        else:
            file["G"] = matrix.T
        for item in file.values():
            item.attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return [path]


def petsc(path, matrix, data, integer=">i4", scalar=">f8", is_sparse=True):
    rows = sparse.csr_array(matrix)
    header = [1211216, *matrix.shape]
    header += [rows.nnz, *np.diff(rows.indptr), *rows.indices] if is_sparse else [-1]
    parts = [(header, integer), (rows.data if is_sparse else matrix, scalar)]
    if data is not None:
        parts += [([1211214, len(data)], integer), (data, scalar)]
    path.write_bytes(b"".join(np.array(*part).tobytes() for part in parts))
    return [path]


def harwell_boeing(path, matrix, data, kind="RRA"):
    def cards(values, repeat, form):
        cells = [format(value, form).replace("E", "D") for value in values]
        return ["".join(cells[k : k + repeat]) for k in range(0, len(cells), repeat)]

    stored = sparse.csc_array(matrix)
    parts = [cards(stored.indptr + 1, 40, "2d"), cards(stored.indices + 1, 40, "2d")]
    parts += [cards(values, 3, "23.16E") for values in (stored.data, data)]
    counts = [len(part) for part in parts]
    header = [
        "A test".ljust(72) + "KEY",
        "".join(f"{count:14d}" for count in [sum(counts), *counts]),
        kind.ljust(14) + "".join(f"{count:14d}" for count in [*matrix.shape, stored.nnz, 0]),
        "(40I2)".ljust(16) * 2 + "(1P,3D23.16)".ljust(20) * 2,
        "F".ljust(14) + f"{1:14d}{0:14d}",
    ]
    path.write_text("".join(f"{line}\n" for part in [header, *parts] for line in part))
    return [path]


def triplets(path, matrix, data, sizes="{count}\n{rows} {columns}\n", base=0):
    rows, columns = matrix.shape
    header = sizes.format(count=np.count_nonzero(matrix), rows=rows, columns=columns)
    path.write_text(header + entries(matrix, base))
    return with_data(path, data)


def full_text(path, matrix, data):
    np.savetxt(path, matrix, delimiter=",")
    return with_data(path, data)


def raw_rows(path, matrix, data, order="<"):
    rows = sparse.csr_array(matrix)
    path.mkdir()
    rows.data.astype(f"{order}f4").tofile(path / "a.xxx.P")
    (rows.indices + 1).astype(f"{order}i4").tofile(path / "a.ind.P")
    np.savetxt(path / "a.pnt.P", rows.indptr[1:], "%8d")
    np.savetxt(path / "d.rhs.P", data)
    return [path / "a.xxx.P"]


def sola_base(path, matrix, data, sigma=None, volumes=None, targets=()):
    (path / "T").mkdir(parents=True)
    triplets(path / "G", matrix, data)[1].rename(path / "d")
    for name, values in (("dstd", sigma), ("V", volumes)):
        if values is not None:
            np.savetxt(path / name, values)
    for k, target in enumerate(targets):
        lines = [f"{j} {float(target[j])!r}\n" for j in np.flatnonzero(target)]
        (path / "T" / f"T_{k}").write_text("".join([f"{len(target)}\n", *lines]))
    return [path]


def zaroli(path, matrix, data, sigma=None, volumes=None, targets=()):
    (path / "Target_kernels").mkdir(parents=True)
    triplets(path / "Gij_toy.txt", matrix, data)[1].unlink()
    sigma = np.ones(len(data)) if sigma is None else sigma
    np.savetxt(path / "di_toy.txt", np.column_stack([data, sigma]))
    if volumes is not None:
        np.savetxt(path / "Vj_toy.txt", volumes)
    for k, target in enumerate(targets):
        np.savetxt(path / "Target_kernels" / f"Tk_{k}.txt", target)
    return [path]


WRITERS = {
    "market": market,
    "market array": partial(market, form=np.array),
    "market gzip": partial(market, opener=gzip.open),
    "npy": npy,
    "npy by columns, big-endian": partial(npy, order="F", dtype=">f4"),
    **{f"npz {form}": partial(sparse_npz, form=form) for form in ("csr", "csc", "coo", "dia")},
    "npz of arrays": named_npz,
    "mat 4": partial(mat, format="4"),
    "mat 5": partial(mat, form=np.array),
    "mat 5 sparse": mat,
    "mat 7": partial(mat, do_compression=True),
    "mat 7.3": mat73,
    "mat 7.3 full": partial(mat73, is_sparse=False),
    "petsc": petsc,
    "petsc 64-bit single": partial(petsc, integer=">i8", scalar=">f4"),
    "petsc full": partial(petsc, is_sparse=False),
    "harwell-boeing": harwell_boeing,
    "triplets": triplets,
    "triplets from 1": partial(triplets, sizes="{rows} {columns} {count}\n", base=1),
    "triplets with no size": partial(triplets, sizes=""),
    "full text": full_text,
    "raw rows": raw_rows,
    "raw rows, big-endian": partial(raw_rows, order=">"),
    "sola-base": sola_base,
    "zaroli": zaroli,
}
