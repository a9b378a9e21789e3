"""`verify`: the checks of a barrier, the adversary, and the bound on the failure rate."""
