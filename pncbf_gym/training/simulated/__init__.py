"""The parts of training for a simulator, whose steps are dear and have no gradient."""
