"""What the real Earth adds to the travel times of a spherical model with a uniform crust."""
