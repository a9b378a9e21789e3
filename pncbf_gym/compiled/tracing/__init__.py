"""Users' functions as formulas: traced into a graph where that is possible, and called from one where it is not."""

from pncbf_gym.compiled.tracing.function import Composed, UserFunction

__all__ = ["Composed", "UserFunction"]
