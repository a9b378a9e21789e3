"""Simulate the future of a user's env, without touching the env itself."""
