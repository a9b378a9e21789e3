"""Agents of every kind that a user may name or hand in, and the one way to ask each for its actions."""
