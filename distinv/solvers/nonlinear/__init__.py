"""Nonlinear least squares, as a sequence of linear problems for the distributed solvers."""
