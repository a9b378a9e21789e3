"""An agent that Stable-Baselines3 has trained. These modules import torch."""
