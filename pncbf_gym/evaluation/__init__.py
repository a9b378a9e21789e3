"""Agents, metrics, verification and plots."""
