"""Time the randomized SVD against scikit-learn's, at equal error.

    python scripts/benchmarks/factor.py PROBLEM.h5 [--rank 100]

Run it as one process; both sides get one BLAS thread. scikit-learn runs with its defaults, and with
2 power iterations. For each, ours takes the fewest power iterations that are as accurate both in
the Frobenius error and in the leading fifth of the singular values. ARPACK gives those exactly.
Packing the matrix counts towards our time, and compiling does not.
"""

import argparse
import time
from itertools import count

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh
from sklearn.utils.extmath import randomized_svd
from threadpoolctl import threadpool_limits
from timing import require

import distinv

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("problem")
parser.add_argument("--rank", type=int, default=100)
options = parser.parse_args()
rank, leading = options.rank, max(1, options.rank // 5)

threadpool_limits(1)
problem = distinv.load(options.problem)
if problem.comm.size > 1:
    parser.error("run this as one process, since scikit-learn is one")
matrix = sparse.vstack(list(problem.matrix.block.pieces()), format="csr")
gram = LinearOperator(2 * matrix.shape[1:], lambda x: problem.matrix.sweep(x).adjoint, dtype=float)
exact = np.sqrt(eigsh(gram, leading, tol=1e-10, return_eigenvectors=False)[::-1])
distinv.factorize(matrix[:20_000], rank=8)


def measure(name, singular_values):
    """Both sides return an orthogonal projection of A, whose error follows from its spectrum."""
    started, cpu = time.perf_counter(), time.process_time()
    values = singular_values()
    seconds, cpu = time.perf_counter() - started, time.process_time() - cpu
    error = np.sqrt(1 - values @ values / (matrix.data @ matrix.data))
    worst = np.abs(values[:leading] / exact - 1).max()
    print(
        f"{name:28} {seconds:6.2f} s ({cpu:6.2f} s of CPU)",
        f"error {error:.6f}, of the leading fifth {worst:.1e}",
        flush=True,
    )
    require(worst < 0.1, f"{name} misses ARPACK's singular values by {worst:.0%}")
    return seconds, error, worst


def ours(power):
    return measure(
        f"distinv, power {'default' if power is None else power}",
        lambda: distinv.factorize(matrix, rank=rank, power=power).singular_values,
    )


print(f"{matrix.shape[0]} by {matrix.shape[1]}, {matrix.nnz} nonzeros, rank {rank}")
ours(None)
runs = {}
for n_iter in (2, "auto"):
    theirs = measure(
        f"scikit-learn, n_iter {n_iter}",
        lambda n_iter=n_iter: randomized_svd(matrix, rank, n_iter=n_iter, random_state=0)[1],
    )
    for power in count(2):
        runs[power] = runs.get(power) or ours(power)
        if runs[power][1] <= theirs[1] and runs[power][2] <= max(theirs[2], 1e-9):
            print(f"  as accurate at power {power}: {theirs[0] / runs[power][0]:.1f} times as fast")
            break
        require(power < 12, "distinv is not as accurate within 12 power iterations")
