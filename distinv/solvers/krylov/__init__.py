"""Krylov solvers for weighted least squares, and their preconditioners."""
