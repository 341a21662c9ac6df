"""Why a solver stopped, and what to try next."""

from enum import StrEnum


class StopReason(StrEnum):
    """Why a solver stopped. Each member equals its name in lower case.

    Attributes
    ----------
    GAP
        Converged: the objective is proved to be within the tolerance of its minimum.
    ROUNDING
        Converged: it is as near its minimum as rounding lets it be known.
    STATIONARY
        Converged: no proof exists, but there is one for a matrix that agrees to twelve digits.
    LOCAL_MINIMUM
        Converged, on an objective that is not convex and may have lower minima.
    FIXED_POINT
        Converged: an iteration with an inexact threshold has settled.
    DIRECT, TRUNCATED
        Converged: solved by a factorization, or by a truncated SVD.
    RANK_TOO_LOW
        The model solves a low-rank system only.
    PLATEAU
        The data of a nonlinear problem no longer respond to some unknown.
    MAX_ITER, STALLED
        Out of iterations, or no longer making progress.
    INNER_FAILED, NOT_FINITE
        The inner solver broke down, or NaN or infinity appeared.
    NO_CORNER, MISFIT_OUT_OF_REACH, NO_GCV_MINIMUM
        The rule for λ found no answer in its range.
    THRESHOLD_UNSETTLED
        A percentile kept moving the threshold.
    CALLBACK, TIME_LIMIT, INTERRUPTED
        Stopped on request.

    Examples
    --------
    >>> import distinv
    >>> reason = distinv.solve(distinv.Problem([[1.0], [2.0]], [1.0, 3.0]), lam=0.1).reason
    >>> reason == "gap", reason.converged
    (True, True)
    """

    GAP = "gap"
    ROUNDING = "rounding"
    STATIONARY = "stationary"
    LOCAL_MINIMUM = "local_minimum"
    FIXED_POINT = "fixed_point"
    DIRECT = "direct"
    TRUNCATED = "truncated"
    RANK_TOO_LOW = "rank_too_low"
    PLATEAU = "plateau"
    MAX_ITER = "max_iter"
    STALLED = "stalled"
    INNER_FAILED = "inner_failed"
    NOT_FINITE = "not_finite"
    NO_CORNER = "no_corner"
    MISFIT_OUT_OF_REACH = "misfit_out_of_reach"
    NO_GCV_MINIMUM = "no_gcv_minimum"
    THRESHOLD_UNSETTLED = "threshold_unsettled"
    CALLBACK = "callback"
    TIME_LIMIT = "time_limit"
    INTERRUPTED = "interrupted"

    @property
    def converged(self) -> bool:
        """Whether the model is the answer that was asked for."""
        return self in _CONVERGED

    @property
    def message(self) -> str:
        """What the reason means, and what to try next."""
        return (_CONVERGED | _NOT_CONVERGED)[self]


_CONVERGED = {
    StopReason.GAP: "the duality gap is within the tolerance.",
    StopReason.ROUNDING: "the objective is as near its minimum as rounding errors let it be known.",
    StopReason.STATIONARY: "the gradient is zero to twelve digits. No lower bound exists here.",
    StopReason.LOCAL_MINIMUM: "a local minimum. The objective is not convex: others may be lower.",
    StopReason.FIXED_POINT: (
        "the thresholded iteration has settled. Its fixed point need not minimise the objective."
    ),
    StopReason.DIRECT: "solved by a factorization.",
    StopReason.TRUNCATED: "the truncated SVD's solution. It need not minimise the objective.",
}
_NOT_CONVERGED = {
    StopReason.RANK_TOO_LOW: (
        "the model solves the low-rank system, but is not shown to minimise the whole objective. "
        "Raise the rank or λ, or loosen the tolerance."
    ),
    StopReason.PLATEAU: (
        "the objective is level only because the data do not respond to some unknown here. "
        "Start from another model, or give bounds."
    ),
    StopReason.MAX_ITER: "out of iterations. Allow more, loosen the tolerance, or raise λ.",
    StopReason.STALLED: "no more progress is being made. Loosen the tolerance, or raise λ.",
    StopReason.INNER_FAILED: "the inner solver broke down. Change its options, or use another.",
    StopReason.NOT_FINITE: "NaN or infinity appeared. Check the operator, and rescale the data.",
    StopReason.NO_CORNER: (
        "the L-curve has no corner in the range of λ, and the model is for its most bent point. "
        "Look at the curve; widen the range, or choose λ another way."
    ),
    StopReason.MISFIT_OUT_OF_REACH: (
        "no λ in the range gives the misfit that the errors call for, and the model is the "
        "nearest. Check the data errors or the noise norm, or widen the range."
    ),
    StopReason.NO_GCV_MINIMUM: (
        "cross-validation is least at an end of the range of λ, and the model is for that end. "
        "Widen the range, or choose λ another way."
    ),
    StopReason.THRESHOLD_UNSETTLED: (
        "the percentile kept moving the threshold. Raise the percentile, or give a threshold."
    ),
    StopReason.CALLBACK: "stopped by the callback.",
    StopReason.TIME_LIMIT: "out of time. Start again from this model to carry on.",
    StopReason.INTERRUPTED: "stopped early, on request.",
}
