import sys
from importlib.util import find_spec

import numpy as np
import pytest

from distinv import InputError, Problem, solve
from tests.ranks import on_new_ranks
from tests.solvers.oracle import assert_certified, least_objective
from tests.support import random_system, require

SOURCE = """
    import warnings
    import numpy as np
    from distinv import InputError, Problem, solve
    from tests.support import random_system

    problem = Problem(*random_system())

    def attempt(options, **more):
        try:
            return solve(problem, 2.0, inner="petsc", petsc_options=options, **more)
        except InputError as error:
            return str(error)

    steps = np.diff(np.eye(25), axis=0)
    result = {
        (options, misfit): attempt(options, misfit=misfit, smooth=3, roughness=steps, tol=1e-6)
        for options in ("", "-ksp_type lsqr", "-ksp_type minres -pc_type jacobi", "-ksp_type gmres")
        for misfit in (2, 1)
    }
    with warnings.catch_warnings(record=True) as caught:
        result["diverged"] = attempt("-ksp_type richardson -ksp_richardson_scale 50", misfit=1)
    result["warnings"] = [str(warning.message) for warning in caught]
    result["unknown"], result["misspelt"] = attempt("-ksp_type nope"), attempt("-ksp_tpye cg")
    from petsc4py import PETSc
    result["left"] = PETSc.Options().getAll()
"""


@pytest.mark.parametrize("ranks", [1, 2])
def test_ksp_as_the_inner_solver(ranks):
    require(find_spec("petsc4py"), "petsc4py")

    result = on_new_ranks(ranks, SOURCE)[0]
    steps = np.diff(np.eye(25), axis=0)
    for key, fit in result.items():
        if isinstance(key, tuple):
            least = least_objective(*random_system(), 2.0, key[1], smooth=3, roughness=steps)
            assert_certified(fit, least, 1e-6)
    assert result["diverged"].reason == "inner_failed"
    assert "DIVERGED_DTOL" in result["warnings"][0]
    assert "nope" in result["unknown"] and "no use for -ksp_tpye" in result["misspelt"]
    assert not any(name.startswith(("ksp", "pc")) for name in result["left"])


def test_without_petsc4py_the_message_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "petsc4py", None)
    with pytest.raises(InputError, match=r"extra \[petsc\]"):
        solve(Problem(*random_system()), 1.0, inner="petsc")


def test_a_petsc_without_mpi_is_refused_on_several_ranks():
    require(find_spec("petsc4py"), "petsc4py")
    messages = on_new_ranks(
        2,
        """
        from distinv import InputError, Problem, solve
        from distinv.krylov import petsc
        from tests.support import random_system

        monkeypatch.setattr(petsc, "is_petsc_sequential", lambda: True)
        try:
            solve(Problem(*random_system()), 1.0, inner="petsc")
        except InputError as error:
            result = str(error)
        """,
    )
    assert all("built without MPI" in message for message in messages)
