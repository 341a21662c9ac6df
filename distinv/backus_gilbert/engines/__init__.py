"""The ways to compute SOLA's rows, behind one interface."""
