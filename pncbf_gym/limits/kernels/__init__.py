"""The compiled code that measures limits. It reads MuJoCo's arrays through their addresses, and never allocates."""
