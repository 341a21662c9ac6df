"""A result beside another model."""
