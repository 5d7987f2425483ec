"""Other reservoirs from the literature, called like diagres's own and usable in `ESN`."""

from diagres.baselines.chaotic import ChaoticReservoir, leaky_reservoir
from diagres.baselines.next_generation import NextGenerationReservoir
from diagres.baselines.spiking import LiquidStateMachine
from diagres.baselines.time_delay import TimeDelayReservoir

__all__ = [
    "ChaoticReservoir",
    "LiquidStateMachine",
    "NextGenerationReservoir",
    "TimeDelayReservoir",
    "leaky_reservoir",
]
