"""One module for each command of `pncbf-gym`, with `add_arguments` and `run`."""
