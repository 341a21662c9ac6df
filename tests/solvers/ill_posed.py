"""Seeded ill-posed problems, each with a model from CVXPY or a dense solve to judge by.

The kernels are the classic ones of Hansen's Regularization Tools, by the midpoint rule. The judge's
model is feasible, so its F is at least the minimum whatever the judge's own accuracy. A run that
claims convergence above that F, or a bound above it, is wrong for certain.
"""

import warnings
from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from distinv import Problem, solve
from tests.solvers.oracle import convex_norm


def _shaw(s, t, _):
    s, t = np.pi * (s - 0.5), np.pi * (t - 0.5)
    return ((np.cos(s) + np.cos(t)) * np.sinc(np.sin(s) + np.sin(t))) ** 2


def _heat(s, t, _):
    lag = np.maximum(s - t, 1e-3)
    return lag**-1.5 * np.exp(-0.25 / lag)


KERNELS = {
    "shaw": _shaw,
    "heat": _heat,
    "gravity": lambda s, t, _: (0.0625 + (s - t) ** 2) ** -1.5,
    "baart": lambda s, t, _: np.exp(np.pi / 2 * s * np.cos(np.pi * t)),
    "foxgood": lambda s, t, _: np.hypot(s, t),
    "deriv2": lambda s, t, _: np.minimum(s, t) * (np.maximum(s, t) - 1),
    "phillips": lambda s, t, _: (1 + np.cos(4 * np.pi * (s - t))) * (abs(s - t) < 0.25),
    "averages": lambda s, t, random: np.maximum(random.random((s.size, t.size)) - 0.7, 0),
}
TWISTS = ["plain", "plain", "mixed units", "offset", "duplicate columns", "exact fit", "outliers"]
MISFITS = [2, 2, 2, 1, 1, 1.5, "huber"]
PENALTIES = [2, 2, 1, 1, 1.5, "tv", "smoothing", "smoothing alone", "curvature alone"]


@dataclass
class Case:
    title: str
    matrix: np.ndarray
    data: np.ndarray
    sigma: float
    truth: np.ndarray
    is_operator: bool
    arguments: dict

    def solve(self, **more):
        matrix = aslinearoperator(self.matrix) if self.is_operator else self.matrix
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "not converged")
            return solve(Problem(matrix, self.data, self.sigma), **self.arguments, **more)

    def _objective(self, model, residual):
        given = self.arguments
        total = convex_norm(residual, given["misfit"], given.get("threshold"))
        if given["penalty"] == "tv":
            total += given["lam"] * cp.norm1(cp.diff(model))
        elif given["lam"]:
            total += given["lam"] * convex_norm(model, given["penalty"])
        if "smooth" in given:
            total += given["smooth"] * cp.sum_squares(given["roughness"] @ model)
        return total

    def value(self, model):
        residual = (self.matrix.astype(np.longdouble) @ model - self.data) / self.sigma
        return self._objective(cp.Constant(model), cp.Constant(residual.astype(float))).value

    @cached_property
    def least(self):
        """The judge solves for the change from the true model, in columns of unit length."""
        given, scaled = self.arguments, self.matrix / self.sigma
        lengths = np.linalg.norm(scaled, axis=0)
        units = 1 / np.maximum(lengths, 1e-3 * np.median(lengths))
        first = scaled @ self.truth - self.data / self.sigma
        lower, upper = given.get("bounds", (-np.inf, np.inf))
        if given["misfit"] == given["penalty"] == 2 and "bounds" not in given:
            rows = np.sqrt(given["lam"]) * np.eye(units.size)
            if "smooth" in given:
                rows = np.vstack([rows, np.sqrt(given["smooth"]) * given["roughness"].toarray()])
            stacked, side = np.vstack([scaled, rows]) * units, np.r_[first, rows @ self.truth]
            return self.value(self.truth - units * np.linalg.lstsq(stacked, side)[0])
        change = cp.Variable(units.size)
        model = self.truth + cp.multiply(units, change)
        limits = [model >= lower] * (lower > -np.inf) + [model <= upper] * (upper < np.inf)
        program = cp.Problem(
            cp.Minimize(self._objective(model, first + (scaled * units) @ change)), limits
        )
        for solver, options in (("CLARABEL", {}), ("SCS", {"max_iters": 2000})):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                try:
                    program.solve(solver, **options)
                except cp.SolverError:
                    continue
            if model.value is not None:
                return self.value(np.clip(model.value, lower, upper))
        return self.value(np.clip(self.truth, lower, upper))

    def verdict(self, result, tol):
        """One of solved, unsolved and wrong."""
        blur = 2e-15 * (abs(self.matrix) @ abs(result.model) + abs(self.data)) / self.sigma
        power = 1 if self.arguments["misfit"] == "huber" else self.arguments["misfit"]
        size = abs(result.residual)
        highest = self.least * (1 + 1e-12) + np.sum((size + blur) ** power - size**power)
        if result.gap is not None and result.objective * (1 - result.gap) > highest:
            return "wrong"
        if not result.converged:
            return "unsolved"
        return "solved" if self.value(result.model) * (1 - tol) <= highest else "wrong"


def case(seed):
    random = np.random.default_rng(seed)

    def pick(choices):
        return choices[random.integers(len(choices))]

    kernel, twist, cells = pick(list(KERNELS)), pick(TWISTS), pick([24, 40, 64, 96])
    rows = int(cells * pick([0.6, 1, 1, 2.5]))
    s, t = (np.arange(rows)[:, None] + 0.5) / rows, (np.arange(cells) + 0.5) / cells
    matrix = KERNELS[kernel](s, t, random) / cells
    bumps = 2 * np.exp(-60 * (t - 0.75) ** 2) + np.exp(-20 * (t - 0.3) ** 2)
    truth = pick([bumps, 1.0 * (abs(t - 0.4) < 0.2), 1.0 * (np.arange(cells) % 11 == 3)])
    clean = matrix @ truth
    sigma = pick([1e-2, 1e-3, 1e-4]) * np.sqrt(np.mean(clean**2))
    noise, offset = sigma * random.standard_normal(rows), 0.0
    if twist == "mixed units":
        units = 10.0 ** (pick([-4, 4]) * (t > 0.7))
        matrix, truth = matrix * units, truth / units
    elif twist == "offset":
        offset = pick([1e3, 1e6])
    elif twist == "duplicate columns":
        matrix[:, 1::4] = matrix[:, ::4]
    elif twist == "exact fit":
        noise *= 0
    elif twist == "outliers":
        noise[::9] *= 100

    misfit, kind, decade = pick(MISFITS), pick(PENALTIES), random.uniform(-6, 3)
    given = {"lam": 10.0**decade, "misfit": misfit, "penalty": kind, "model_shape": cells}
    if misfit == "huber":
        given["threshold"] = 1.0
    if kind not in (2, 1, 1.5, "tv"):
        order = 2 if kind == "curvature alone" else 1
        roughness = sparse.csr_array(np.diff(np.eye(cells), order, axis=0))
        lam = 0.0 if "alone" in kind else 10.0 ** (decade - random.uniform(0, 8))
        given |= {"lam": lam, "penalty": 2, "smooth": 10.0 ** (decade + 1), "roughness": roughness}
    elif offset and kind != "tv":  # otherwise the penalty on the offset is all that matters
        given["lam"] /= offset**kind
    if bounds := pick([None, None, None, (offset, np.inf), (offset, offset + 1.2)]):
        given["bounds"] = bounds
    is_operator = random.random() < 0.4
    title = (
        f"{kernel} {rows}x{cells}{' operator' * is_operator}, {twist}, misfit {misfit}, "
        f"penalty {kind} at 1e{decade:.0f}, bounds {bounds}"
    )
    truth = truth + offset
    return Case(title, matrix, matrix @ truth + noise, sigma, truth, is_operator, given)


def tolerance(result, given):
    """The default that the method has for this objective."""
    if result.method in ("lsqr", "cg"):
        return 1e-10
    loose = result.method in ("conv", "plane-search", "irls-plain", "ista")
    return [[1e-6, 1e-4], [1e-4, 1e-3]][loose][given["misfit"] == 1]
