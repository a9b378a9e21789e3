"""Systems whose model is a private copy of an env. See docs/simulators.md."""
