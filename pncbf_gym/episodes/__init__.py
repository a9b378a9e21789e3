"""Agents, and episodes of them through a filter. Training, evaluation and verification all stand on these."""
