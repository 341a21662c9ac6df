"""Conjugate gradients on the normal equations."""

from dataclasses import dataclass

from distinv.solvers.steps.quadratic import KrylovMethod


@dataclass(eq=False)
class ConjugateGradients(KrylovMethod):
    """Minimise ‖Az − b‖² + λ‖z‖² + ‖Rz‖² by solving (AᵀA + λI + RᵀR)z = Aᵀb. Collective."""

    inner: str = "cg"

    name = "cg"
