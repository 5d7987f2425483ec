"""Ridge readouts: the layer, the differentiable solve, and the statistics beneath them."""

from diagres.readouts.functional import ridge_solve
from diagres.readouts.ridge import Ridge

__all__ = ["Ridge", "ridge_solve"]
