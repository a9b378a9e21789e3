"""Training of neural barriers. `rounds.py` has the method, and `trainer.py` has `train`."""
