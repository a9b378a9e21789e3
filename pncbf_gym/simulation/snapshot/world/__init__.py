"""What keeps a copy from acting on the world. `guard.py` puts it all in place."""
