"""The CBF-QP, the shield, and the filter that joins them."""

from pncbf_gym.filtering.filter import SafetyFilter

__all__ = ["SafetyFilter"]
