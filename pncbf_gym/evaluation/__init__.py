"""`evaluate`, and the figures that it reports."""
