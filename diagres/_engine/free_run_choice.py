"""Choose a reservoir and an alpha by how a model runs on its own outputs.

The error of one step cannot tell. A readout with a tiny alpha may be exact on the attractor and
wild just beside it, where its own errors soon take it. So each candidate is fitted without the
last stretch of the data, and timed by free runs inside that stretch. The best are then fitted on
all the data in turn, until one is found whose runs do not blow up.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from diagres._engine import blocked
from diagres._engine.network import Network
from diagres._engine.scaling import Scaling
from diagres._engine.training import TrainingData, training_data
from diagres._engine.trial_runs import Readouts, Runner, Starts
from diagres._precision import exact
from diagres._types import Data
from diagres._warnings import DivergenceWarning, warn
from diagres.ops.lengths import Lengths
from diagres.readouts import solvers
from diagres.readouts.notes import coarsest_rounding
from diagres.readouts.problem import Outcome
from diagres.readouts.statistics import Statistics, merge
from diagres.reservoirs import Reservoir

# Many candidates are timed, so those runs are few and short. A blow-up may be rare, so the runs
# that look for one are many and long; only the best few candidates take them.
_TIMED_STARTS = 12
_TIMED_STEPS = 120
_ENDURANCE_STARTS = 32
_ENDURANCE_STEPS = 500
# The automatic alphas that are timed: from the largest whose one-step error is within a factor of
# the least, to where that error alone is half of what ends a valid run.
_TIMED_ALPHAS = 10
_AS_ACCURATE = 1.02
_USELESS_ERROR = 0.2
# A candidate's merit is its valid steps over its one-step error, so that `predict` stays good too.
# An error below this many deviations is as good as none.
_NEGLIGIBLE_ERROR = 0.03
# Of two alphas that last about as long the larger is safer, so it gains this much for each decade.
_BONUS_PER_DECADE = 1.02
_LEAST_ALPHA = 1e-30  # what an alpha of zero counts as, since it has no logarithm


class Verdict(NamedTuple):
    merit: float
    is_stable: bool


class Choice(NamedTuple):
    place: int  # of the chosen network, among those that were given
    alpha: float


class Trial:
    """One network's free runs on the data. Nothing changes the network but `adopt`."""

    def __init__(self, network: Network, data: TrainingData) -> None:
        wiring = network.wiring
        self.network = network
        self.data = data
        self.scaling = data.own_scaling(wiring) if network.standardizer else Scaling()
        self.runner = Runner(wiring, data, self.scaling, _fed_inputs(network, data))
        self.cuts = blocked.stretch_cuts(data)
        self.precision = torch.finfo(wiring.reservoir.dtype).eps
        self._stability: dict[float, bool] = {}

    @functools.cached_property
    def merits(self) -> dict[float, float]:
        """The merit of each alpha, from a fit without the last stretch."""
        fitted, held_out = self._summaries
        path = solvers.RidgePath.from_statistics(fitted, self.network.readout.in_features)
        policy = self.network.readout._policy(self.precision)
        alphas = policy.candidates(fitted)
        weights, biases = path.readouts(alphas)
        errors = self._in_deviations(solvers.errors_by_output(held_out, weights, biases))
        timed = _worth_timing(errors) if policy.alphas is None else slice(None)
        readouts = Readouts(self._unpenalised(weights[timed]).contiguous(), biases[timed])
        merits = self._merits(readouts, errors[timed])
        return dict(zip(alphas[timed].tolist(), merits.tolist(), strict=True))

    def judge_as_fitted(self, squares: Tensor) -> Verdict:
        """Judge the network's present readout, whose held-out mean squared errors are given."""
        readout = Readouts(self.network.readout.weight[None], self.network.readout.bias[None])
        merit = float(self._merits(readout, self._in_deviations(squares[None])))
        return Verdict(merit, self.runner.stays_in_range(readout, self._endurance_starts))

    def is_stable(self, alpha: float) -> bool:
        """Whether the fit to all the data stays in range. Its runs soon leave what it has seen."""
        if alpha not in self._stability:
            weights, biases = self._final_readout(alpha)
            readout = Readouts(self._unpenalised(weights), biases)
            self._stability[alpha] = self.runner.stays_in_range(readout, self._endurance_starts)
        return self._stability[alpha]

    def adopt(self, alpha: float) -> None:
        """Give the network the fit to all the data."""
        whole = self._final_path.statistics
        weights, biases = self._final_readout(alpha)
        solution = solvers.Solution(
            self._unpenalised(weights)[0],
            biases[0],
            alpha,
            biases.new_tensor([alpha]),
            None,
            coarsest_rounding=coarsest_rounding(whole, weights[0]),
        )
        outcome = Outcome(whole, self.precision, solution)
        blocked.adopt(self.network, self.data, self.scaling, outcome)

    def _merits(self, readouts: Readouts, errors: Tensor) -> Tensor:
        starts = self.runner.starts(self.cuts[-2], _TIMED_STARTS, _TIMED_STEPS)
        # Where no run is valid even for a step, the added step leaves the choice to the error.
        lasted = 1 + self.runner.valid_steps(readouts, starts)
        return lasted / (errors.square() + _NEGLIGIBLE_ERROR**2).sqrt()

    def _in_deviations(self, squares: Tensor) -> Tensor:
        """Turn mean squared errors in the model's units, (readouts, outputs), into NRMSEs."""
        deviation = self.runner.deviation
        if self.scaling.targets.scale is not None:
            deviation = deviation / self.scaling.targets.scale
        return (squares / deviation.square()).mean(1).sqrt()

    def _final_readout(self, alpha: float) -> tuple[Tensor, Tensor]:
        return self._final_path.readouts(self._final_path.spectrum.new_tensor([alpha]))

    def _unpenalised(self, weights: Tensor) -> Tensor:
        """Turn weights in the coordinates of the penalty into weights of the readout's columns."""
        if (basis := self.network.wiring.penalty_basis) is None:
            return weights
        leading, rest = weights.tensor_split([len(basis)], 1)
        return torch.cat([torch.linalg.inv(basis) @ leading, rest], 1)

    @functools.cached_property
    def _summaries(self) -> list[Statistics]:
        """Of all but the last stretch, and of the last, in the coordinates of the penalty."""
        cuts = self.cuts[[0, -2, -1]]
        parts = blocked.summarise_stretches(self.network, self.data, self.scaling, cuts)
        if not all(part.squares().isfinite().all() for part in parts):
            raise ValueError(
                "the features are too large or not finite; scale the inputs, or lower the "
                "spectral radius"
            )
        if (basis := self.network.wiring.penalty_basis) is None:
            return parts
        return [part.transformed(torch.linalg.inv(basis)) for part in parts]

    @functools.cached_property
    def _final_path(self) -> solvers.RidgePath:
        whole = merge(*self._summaries)
        assert whole is not None
        return solvers.RidgePath.from_statistics(whole, self.network.readout.in_features)

    @functools.cached_property
    def _endurance_starts(self) -> Starts:
        return self.runner.starts(self.cuts[0], _ENDURANCE_STARTS, _ENDURANCE_STEPS)


def best_stable(trials: Sequence[Trial], least_merit: float = 0.0) -> Choice | None:
    """The best candidate that does not blow up, of those with more than ``least_merit``."""
    for choice in _ranked(trials):
        trial = trials[choice.place]
        if trial.merits[choice.alpha] > least_merit and trial.is_stable(choice.alpha):
            return choice
    return None


def fit_closed_loop(
    network: Network,
    inputs: Data,
    targets: Data,
    washout: int,
    lengths: Lengths | None,
    reservoirs: Sequence[Reservoir],
) -> Reservoir:
    """Fit the network's readout for its own reservoir or one of ``reservoirs``; return that one."""
    wiring = network.wiring
    networks = [network, *(_with_reservoir(network, reservoir) for reservoir in reservoirs)]
    with exact(wiring.reservoir.device):
        data = training_data(wiring, inputs, targets, washout=washout, lengths=lengths)
        trials = [Trial(candidate, data) for candidate in networks]
        choice = best_stable(trials)
        if choice is None:
            warn(
                DivergenceWarning,
                "free runs leave the range of the data at every setting that was tried; try larger "
                "alphas, standardize=True, or a reservoir with a smaller spectral radius",
            )
            choice = _ranked(trials)[0]
        trials[choice.place].adopt(choice.alpha)
    return networks[choice.place].wiring.reservoir


def _worth_timing(errors: Tensor) -> Tensor:
    """Of rising alphas with these errors, a few from the most accurate to the last that is of use.

    A still smaller alpha would be both less accurate and less stable.
    """
    first = int((errors <= _AS_ACCURATE * errors.min()).nonzero()[-1])
    last = first + int((errors[first + 1 :] < _USELESS_ERROR).sum())
    return torch.linspace(first, last, _TIMED_ALPHAS, device=errors.device).round().long().unique()


def _ranked(trials: Sequence[Trial]) -> list[Choice]:
    def preference(choice: Choice) -> float:
        decades = math.log10(max(choice.alpha, _LEAST_ALPHA))
        return trials[choice.place].merits[choice.alpha] * _BONUS_PER_DECADE**decades

    choices = [Choice(place, alpha) for place, trial in enumerate(trials) for alpha in trial.merits]
    return sorted(choices, key=preference, reverse=True)


def _with_reservoir(network: Network, reservoir: Reservoir) -> Network:
    if not isinstance(reservoir, Reservoir):
        raise TypeError(f"reservoirs must hold diagres reservoirs, got {type(reservoir).__name__}")
    for name in ("input_size", "hidden_size", "state_size", "dtype", "device"):
        expected = getattr(network.wiring.reservoir, name)
        if (found := getattr(reservoir, name)) != expected:
            raise ValueError(f"reservoirs must have the model's {name}, {expected}, got {found}")
    return network._replace(wiring=network.wiring._replace(reservoir=reservoir))


def _fed_inputs(network: Network, data: TrainingData) -> int:
    """How many leading inputs a free run takes from the outputs of the step before."""
    wiring = network.wiring
    if data.notes().predicts_next_input:
        return wiring.output_size
    if wiring.uses_previous:
        return 0
    raise ValueError(
        "a closed loop needs feedback, or at least 16 targets that are the next inputs, as in "
        "fit_closed_loop(series[:-1], series[1:]); for other targets, use fit"
    )
