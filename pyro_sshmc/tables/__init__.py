"""A user's table as clean, typed columns. Internal to the package."""
