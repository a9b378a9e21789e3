"""The ways to a better backup policy: by the gradients of a model, or by a search that needs none."""
