"""The CBF-QP: the nearest action that meets the condition of a barrier."""
