"""Numba plumbing: users' functions as C pointers, a small matrix product, and threads."""
