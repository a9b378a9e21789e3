"""The five methods that the paper compares with, and the ellipsoid of an LQR.

Each is a `Barrier`, for the same wrappers with `shield=False`. Importing this package imports torch.
"""

from pncbf_gym.baselines.ellipsoid import EllipsoidCBF
from pncbf_gym.baselines.higher_order import HigherOrderCBF
from pncbf_gym.baselines.neural_cbf import NeuralCBF
from pncbf_gym.baselines.non_saturating import NonSaturatingCBF
from pncbf_gym.baselines.predictive import PredictiveFilter
from pncbf_gym.baselines.sum_of_squares import SumOfSquaresCBF
from pncbf_gym.baselines.tuning import tune

__all__ = [
    "EllipsoidCBF",
    "HigherOrderCBF",
    "NeuralCBF",
    "NonSaturatingCBF",
    "PredictiveFilter",
    "SumOfSquaresCBF",
    "tune",
]
