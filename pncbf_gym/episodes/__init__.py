"""Agents, their episodes through a filter, and what `evaluate` and `verify` make of those."""
