"""The reservoirs that `ESNRegressor` chooses from."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from numpy import ndarray

from diagres._modules import Device
from diagres.estimators.common import Alpha
from diagres.features import Mixed
from diagres.models import ESN
from diagres.reservoirs import CascadeReservoir, DiagonalReservoir, Reservoir


class Design(NamedTuple):
    """The fields are named as the estimator's arguments are."""

    spectral_radius: float
    gain: float = 0.5  # into the tanh; at a low one the model is nearly linear
    leak_rate: float = 1.0
    depth: int = 1  # a diagonal reservoir with mixed features, or above 1 a cascade


# A design's error in a small trial is multiplied by its handicap. Such a trial flatters a short
# memory, and of many designs one wins by chance unless the unusual ones must win clearly.
_SHORT = 2.0
_UNUSUAL = 1.5
HANDICAPS = {
    Design(0.9): 1.0,  # measured signals
    Design(0.97, 0.05): 1.0,  # long, nearly linear memory
    Design(0.1): _SHORT,  # smooth dynamics that are fully observed
    # Slow systems, which remember for tens or hundreds of steps.
    Design(0.9, 0.1, 0.2): _UNUSUAL,
    Design(0.9, 0.05, 0.02): _UNUSUAL,
    Design(0.9, 0.5, 0.02): _UNUSUAL,
    # Systems that filter again after their nonlinearity, which features of linear states cannot.
    Design(0.7, 0.15, 0.6, 2): _UNUSUAL,
    Design(0.7, 0.6, 0.6, 2): _UNUSUAL,
    Design(0.7, 0.15, 0.25, 2): _UNUSUAL,
    Design(0.7, 0.6, 0.25, 2): _UNUSUAL,
    Design(0.7, 0.6, 0.08, 2): _UNUSUAL,
}

FOR_FREE_RUNS = (
    # Where the input is the system's whole state. With no memory, a model cannot lean on its past
    # inputs, which is what makes most free runs unstable.
    Design(0.0, 0.1),
    Design(0.0, 0.3),
    Design(0.0, 0.9),
    Design(0.0, 2.0),
    # Where the state must be pieced together from the past.
    Design(0.1),
    Design(0.9),
    Design(0.7, 0.6, 0.6, 2),
)
# A system of many variables defeats every small model, so these go straight to full size.
FOR_MANY_VARIABLES = (
    Design(0.0, 0.9),  # its features level off outside the data, which steadies a run
    Design(0.1, 0.15),  # nearly quadratic in the last two steps, like an integrator of most flows
)

# A cascade's two filters need not be equally slow, so its modes mix time scales. Both numbers were
# chosen on Wiener-Hammerstein systems.
_LEAK_SPREAD = 8.0
_COUPLING = 1.0


class Builder(NamedTuple):
    """What all the models of one fit have in common."""

    varies: ndarray  # (inputs,): which columns were not constant
    outputs: int
    alpha: Alpha
    given: dict[str, float]  # the fields of a design that the user has fixed
    seed: int
    device: Device

    def allowed(self, designs: Iterable[Design]) -> list[Design]:
        """The designs with the user's settings put in, each once."""
        return list(dict.fromkeys(map(self.overridden, designs)))

    def overridden(self, design: Design) -> Design:
        return design._replace(**self.given)  # type: ignore[arg-type]

    def build(self, design: Design, units: int) -> ESN:
        reservoir = self._reservoir(design, units)
        features = None
        if design.depth == 1:
            features = Mixed(units, design.gain, seed=self.seed, dtype=torch.float64)
        return ESN(
            reservoir,
            self.outputs,
            features,
            self.alpha,
            "qr",
            readout_input=True,
            standardize=True,
        )

    def _reservoir(self, design: Design, units: int) -> Reservoir:
        inputs = len(self.varies)
        # Nothing can be learned of a constant column, so it must not move the states later.
        scaling = self.varies / math.sqrt(inputs)
        if design.depth == 1:
            return DiagonalReservoir(
                inputs,
                units,
                spectral_radius=design.spectral_radius,
                leak_rate=design.leak_rate,
                input_scaling=scaling,
                seed=self.seed,
                device=self.device,
                dtype=torch.float64,
            )
        return CascadeReservoir(
            inputs,
            units,
            design.depth,
            coupling=_COUPLING,
            spectral_radius=design.spectral_radius,
            leak_rate=design.leak_rate,
            leak_spread=_LEAK_SPREAD,
            input_scaling=design.gain * scaling,
            seed=self.seed,
            device=self.device,
            dtype=torch.float64,
        )
