"""`System`, which describes a system, and `Model`, which steps it. A kind of model is a subclass of that."""
