"""Checking error bars and fits against data that they have not seen."""
