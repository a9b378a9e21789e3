"""Read the state of the env that a filter is attached to. Each kind of model supplies one of these readers."""
