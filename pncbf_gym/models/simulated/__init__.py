"""The model of an env that has no equations, and what must be found out about the env to make it."""
