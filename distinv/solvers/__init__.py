"""Minimising the objective."""
