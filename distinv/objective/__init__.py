"""The objective: norms, their smoothed forms, and the duality gap."""
