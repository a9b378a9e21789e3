"""Training of neural barriers, in torch."""
