"""Large dense symmetric matrices, and their inverses."""
