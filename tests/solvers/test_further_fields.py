"""The penalty acts on the first field, the further ones are damped, and the gap covers both."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

from distinv import Problem
from distinv.objective.objective import Objective
from distinv.objective.power import power_norm
from distinv.operators.differences import Differences
from distinv.solvers.methods.known import METHODS
from distinv.solvers.monitor import Monitor
from tests.solvers.oracle import convex_norm
from tests.support import random_system

MATRIX, DATA, _ = random_system(60, 20)
MATRIX = sparse.hstack([MATRIX, np.eye(6)[np.arange(60) % 6]], format="csr")
DAMPING, LINE = np.linspace(0.5, 30, 6), Differences.of_array((20,))
ROUGH = sparse.block_diag([LINE.matrix, np.diff(np.eye(6), axis=0)], format="csr")
POSITIVE = np.r_[np.zeros(20), np.full(6, -np.inf)], np.full(26, np.inf)
CASES = [
    *((name, 2, 2, 0.7, {}) for name in ("lsqr", "cg", "qr")),
    *((name, 2, 1, 2.0, {}) for name in ("irls", "conv", "fista-scaled", "irls-plain", "lasso")),
    ("interior-point", 1, 1, 0.7, {"roughness": ROUGH}),
    ("lsqr", 2, 2, 0.0, {"roughness": ROUGH}),
    ("irls", 1, 2, 0.0, {"roughness": ROUGH}),
    ("irls", 1, 1, 0.7, {"bounds": POSITIVE}),
    ("irls", 1, 1, 0.7, {"differences": LINE}),
    ("conv", 1, 2, 0.7, {}),
]


@pytest.mark.parametrize(("name", "misfit", "penalty", "lam", "more"), CASES)
def test_the_minimum_lies_within_the_gap(name, misfit, penalty, lam, more):
    z = cp.Variable(26)
    first = cp.diff(z[:20]) if "differences" in more else z[:20]
    total = convex_norm(MATRIX @ z - DATA, misfit) + lam * convex_norm(first, penalty)
    total += DAMPING @ z[20:] ** 2 + ("roughness" in more) * cp.sum_squares(ROUGH @ z)
    least = cp.Problem(cp.Minimize(total), [z[:20] >= 0] * ("bounds" in more)).solve("CLARABEL")

    matrix, norms = Problem(MATRIX, DATA).matrix, (power_norm(misfit), power_norm(penalty))
    objective = Objective(matrix, DATA, *norms, lam, damping=DAMPING, **more)
    monitor = Monitor(matrix.comm, passes=lambda: matrix.passes)
    saved = monitor.begin(name, 1e-4, 10_000)
    outcome = METHODS[name](matrix.comm).minimise(objective, np.zeros(26), saved, monitor)
    z.value = outcome.z
    assert outcome.reason.converged
    assert objective.value(objective.at(outcome.z)) == pytest.approx(total.value)
    assert total.value * (1 - 1e-4) <= outcome.bound <= least * (1 + 1e-7)
