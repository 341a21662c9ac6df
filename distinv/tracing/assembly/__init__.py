"""Making a problem of traced paths: its data, groups and further fields."""
