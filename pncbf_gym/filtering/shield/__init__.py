"""The shield: an action is sent only as the start of a plan that keeps the limits."""
