"""Barriers that need no training: the value of a given or a simple backup policy, by its rollouts."""
