"""LSQR (Paige and Saunders, 1982)."""

from distinv.solvers.steps.quadratic import KrylovMethod


class Lsqr(KrylovMethod):
    """Minimise ‖Az − b‖² + λ‖z‖² + ‖Rz‖² by Golub-Kahan bidiagonalisation. Collective."""

    name = "lsqr"
