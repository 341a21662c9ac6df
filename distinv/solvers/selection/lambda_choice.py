"""The rules that choose λ: the L-curve's corner, the discrepancy principle, cross-validation."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from distinv.arrays import Array, number
from distinv.errors import InputError
from distinv.objective.objective import Objective
from distinv.problem import Problem
from distinv.solvers.minimiser import Fit, Minimiser
from distinv.solvers.result import LambdaPath
from distinv.solvers.selection.lambda_path import CutShort, Sampler, default_range
from distinv.solvers.stop_reason import StopReason

RULES = ("lcurve", "discrepancy", "gcv")
_POINTS = 30
_EXTRA_DECADES = 4
_DISCREPANCY_ACCURACY = 2e-3

Verdict = tuple[float, StopReason | None]
"""The chosen λ, and why it is not what was asked for, if it is not."""


@dataclass(frozen=True)
class LambdaChoice:
    rule: str | None
    given: float = 1.0
    """λ itself, where there is no rule."""
    span: tuple[float, float] | None = None
    count: int = _POINTS
    noise_norm: float | None = None

    @classmethod
    def checked(cls, lam: Any, span: Any, count: Any, noise_norm: Any) -> Self:
        rule = lam if isinstance(lam, str) and lam in RULES else None
        if noise_norm is not None and rule != "discrepancy":
            raise InputError("a noise norm serves the discrepancy principle. Set λ to discrepancy.")
        if rule is None:
            if span is not None or count is not None:
                raise InputError(f"a range of λ needs a rule. Set λ to {', '.join(RULES)}.")
            if isinstance(lam, str) and lam.replace("-", "").isalpha():
                raise InputError(f"lambda is {lam!r}. Give a number, or {', '.join(RULES)}.")
            return cls(None, number(lam, "lambda", least=0))
        if span is not None:
            span = tuple(
                sorted(number(end, "the range of lambda", above=0) for end in np.ravel(span))
            )
            if len(span) != 2 or span[0] == span[1]:
                raise InputError("the range of lambda needs two different ends. Give (low, high).")
        count = _POINTS if count is None else int(number(count, "the count of lambdas", least=4))
        noise_norm = None if noise_norm is None else number(noise_norm, "the noise norm", above=0)
        return cls(rule, 1.0, span, count, noise_norm)

    def run(
        self, minimiser: Minimiser, start: Array, problem: Problem
    ) -> tuple[Fit, LambdaPath | None]:
        """Solve at the given or the chosen λ. Collective."""
        if self.rule is None:
            return minimiser(self.given, start), None
        objective = minimiser.objective
        if self.rule == "gcv" and not objective.is_quadratic:
            raise InputError(
                "gcv needs misfit 2, penalty 2 and no bounds. Use lcurve or discrepancy."
            )
        if self.rule == "gcv" and minimiser.method == "tsvd":
            raise InputError("gcv is for damping, not truncation. Use the method tikhonov.")
        if self.rule == "discrepancy" and self.noise_norm is None and problem.local_sigma is None:
            raise InputError(
                "the discrepancy principle needs to know the noise. "
                "Give the data errors (--sigma), or the noise norm (--noise-norm)."
            )
        low, high = self.span or default_range(objective)
        sampler = Sampler(minimiser, start, with_gcv=self.rule == "gcv")
        rules = {"lcurve": self._corner, "discrepancy": self._discrepancy, "gcv": self._least_gcv}
        try:
            lam, failure = rules[self.rule](sampler, np.geomspace(high, low, self.count), minimiser)
            fit = sampler.fit(lam)
        except CutShort as stop:
            return stop.fit, sampler.path()[0]
        if fit.reason.converged:
            fit = fit._replace(reason=sampler.trouble or failure or fit.reason)
        return fit, sampler.path()[0]

    def _beyond(self, grid: Array, upwards: bool) -> Iterator[float]:
        """More points past one end of the grid, unless the user chose its range."""
        ratio = grid[0] / grid[1]
        count = 0 if self.span else int(_EXTRA_DECADES / np.log10(ratio)) + 1
        for step in range(1, count + 1):
            yield grid[0] * ratio**step if upwards else grid[-1] / ratio**step

    def _corner(self, sampler: Sampler, grid: Array, minimiser: Minimiser) -> Verdict:
        for lam in grid:
            sampler(lam)
        further = self._beyond(grid, upwards=False)
        while True:
            path, index, is_corner = sampler.path()
            lam, is_corner, still_bending = minimiser.objective.agreed(
                [path.lam[index], is_corner, path.curvature[-1] > max(path.curvature[-2], 0.0)]
            )
            if is_corner or not still_bending or (lower := next(further, None)) is None:
                return float(lam), None if is_corner else StopReason.NO_CORNER
            sampler(lower)

    def _least_gcv(self, sampler: Sampler, grid: Array, _: Minimiser) -> Verdict:
        def best() -> float:
            return min(sampler.samples, key=lambda lam: sampler(lam).gcv)

        for lam in grid:
            sampler(lam)
        for upwards, end in ((False, min), (True, max)):
            for lam in self._beyond(grid, upwards):
                if best() != end(sampler.samples):
                    break
                sampler(lam)
        if best() in (min(sampler.samples), max(sampler.samples)):
            return best(), StopReason.NO_GCV_MINIMUM
        centre, ratio = best(), grid[0] / grid[1]
        above, at, below = (sampler(_nearest(sampler, centre * ratio**k)).gcv for k in (1, 0, -1))
        bend = above - 2 * at + below
        return (centre * ratio ** ((below - above) / bend / 2) if bend > 0 else centre), None

    def _discrepancy(self, sampler: Sampler, grid: Array, minimiser: Minimiser) -> Verdict:
        def excess(lam: float) -> float:
            sample = sampler(lam)
            if self.noise_norm is not None:
                ratio = (sample.residual_norm / self.noise_norm) ** 2
            else:
                ratio = sample.misfit / _expected_misfit(minimiser.objective)
            return float(minimiser.objective.agreed(np.log(max(ratio, 1e-300))))

        last = grid[0]
        upwards = excess(last) < 0
        onwards = [*(() if upwards else grid[1:]), *self._beyond(grid, upwards)]
        for lam in onwards:
            if (excess(lam) < 0) != upwards:
                return _root(excess, last, lam)
            # Past the grid, give up once the misfit has levelled off far from its target.
            if lam < grid[-1] and excess(last) - excess(lam) < excess(lam) / (2 * len(onwards)):
                return lam, StopReason.MISFIT_OUT_OF_REACH
            last = lam
        return last, StopReason.MISFIT_OUT_OF_REACH


def _nearest(sampler: Sampler, lam: float) -> float:
    return min(sampler.samples, key=lambda other: abs(np.log(other / lam)))


def _expected_misfit(objective: Objective) -> float:
    """The mean of Σρ over noise of unit variance: the number of rows, for misfit 2."""
    t = (np.arange(8000) + 0.5) / 1000
    density = np.exp(-t * t / 2)
    return objective.matrix.shape[0] * float(objective.misfit.value(t) @ density / density.sum())


def _root(excess: Callable[[float], float], one: float, other: float) -> Verdict:
    """Safeguarded false position in log λ, between two points of opposite sign."""
    for _ in range(30):
        best = min(one, other, key=lambda lam: abs(excess(lam)))
        if abs(excess(best)) <= _DISCREPANCY_ACCURACY:
            return best, None
        share = min(max(excess(one) / (excess(one) - excess(other)), 0.05), 0.95)
        middle = one * (other / one) ** share
        one, other = (middle, other) if (excess(middle) < 0) == (excess(one) < 0) else (one, middle)
    return best, StopReason.MISFIT_OUT_OF_REACH
