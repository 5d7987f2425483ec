"""Released functions and methods of the fit, written on top of the engine that replaced them."""

import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from diagres._engine import fit, predict, sequences, state_free, time_split, training
from diagres._engine.sequences import Sequences
from diagres._released import Contents
from diagres._types import Data
from diagres.models import ESN
from diagres.ops.lengths import Lengths
from diagres.readouts import Ridge, passes, policy, solvers
from diagres.readouts.distributed import Group
from diagres.readouts.notes import Notes
from diagres.readouts.statistics import Factor, Moments, Statistics, StatisticsClass
from diagres.reservoirs import DenseReservoir, DiagonalReservoir, Reservoir

# Methods that were internal all along.


def drive(self: ESN, inputs: Tensor, previous: Tensor) -> Tensor:
    return self._wiring.drive(inputs, previous)


def direct_terms(self: ESN, inputs: Tensor, previous: Tensor) -> list[Tensor]:
    return self._wiring.parts(None, inputs, previous).used()


def shift_outputs(
    self: ESN, teacher: Tensor | None, state: Tensor, lengths: Tensor | None
) -> tuple[Tensor, Tensor]:
    return self._wiring.previous_outputs(teacher, state, lengths)


def readout_terms(
    self: ESN, inputs: Tensor, state: Tensor, lengths: Tensor | None, teacher: Tensor | None
) -> tuple[Tensor, Tensor]:
    return self._wiring.run_forced(inputs, state, lengths, teacher)


def fit_statistics(
    self: Ridge,
    summarise: Callable[[StatisticsClass], Statistics | None],
    count: int,
    dtype: torch.dtype,
    *,
    resume: bool = False,
    solve: bool = True,
    validation: Statistics | None = None,
    penalty_basis: Tensor | None = None,
    group: Group = None,
) -> None:
    problem = self._problem(
        dtype,
        resume=resume,
        validation=_in_basis(validation, penalty_basis),
        penalty_basis=penalty_basis,
        group=group,
    )
    outcome, _ = problem.collect(
        lambda wanted, _: (_in_basis(summarise(wanted), penalty_basis), None), count, solve=solve
    )
    self._adopt(outcome, self._notes if resume else Notes())


def resolve(
    self: Ridge,
    validation: Statistics | None = None,
    penalty_basis: Tensor | None = None,
    group: Group = None,
) -> None:
    self._solve_stored(_in_basis(validation, penalty_basis), penalty_basis, group)


def _in_basis(statistics: Statistics | None, basis: Tensor | None) -> Statistics | None:
    return statistics.transformed(basis) if statistics and basis is not None else statistics


# Helpers of the modules that became the engine.


class Passes:
    def __init__(self) -> None:
        self.moments: Moments | None = None

    def summarise(
        self, kind: StatisticsClass, read: Callable[[], Iterable[Tensor]]
    ) -> Statistics | None:
        def fold(add: passes.AddRows) -> tuple[Statistics | None, None]:
            return functools.reduce(
                lambda total, rows: add(total, rows, rows[:, :0]), read(), None
            ), None

        statistics, _ = passes.summarise(fold, kind, self.moments)
        self.moments = statistics if isinstance(statistics, Moments) else None
        return statistics


@dataclass
class TrainingPass:
    model: ESN
    inputs: Sequences
    targets: Sequences
    washout: int
    initial: Tensor
    progress: bool = False

    def __post_init__(self) -> None:
        self.final = self.initial
        self.check()

    @classmethod
    def of(
        cls,
        model: ESN,
        inputs: Data,
        targets: Data,
        washout: int,
        lengths: Lengths | None = None,
        state: Tensor | None = None,
        progress: bool = False,
        prefix: str = "",
    ) -> "TrainingPass":
        data = training.training_data(
            model._wiring,
            inputs,
            targets,
            washout=washout,
            lengths=lengths,
            state=state,
            prefix=prefix,
        )
        return cls(model, data.inputs, data.targets, washout, data.initial, progress)

    def check(self) -> None:
        self._data = training.checked(
            self.model._wiring,
            training.TrainingData(
                inputs=self.inputs,
                targets=self.targets,
                washout=self.washout,
                initial=self.initial,
                progress=self.progress,
            ),
        )
        self.has_gaps = self._data.has_gaps

    @property
    def count(self) -> int:
        return self._data.count

    def is_state_free(self) -> bool:
        return state_free.applies(self.model._wiring, self._data)

    def final_state(self) -> Tensor:
        return state_free.final_states(self.model._wiring, self._data)

    def summarise(self, kind: StatisticsClass) -> Statistics | None:
        wiring, width = self.model._wiring, self.model.readout.in_features
        statistics, self.final = fit.summarise(wiring, self._data, width, kind)
        basis = wiring.penalty_basis
        return _in_basis(statistics, None if basis is None else torch.linalg.inv(basis))


def _continue_previous_pieces(data: TrainingPass, group: Group) -> TrainingPass:
    moved = time_split.continue_previous_pieces(data.model._wiring, data._data, group)
    return replace(data, initial=moved.initial, washout=moved.washout)


def _starting_states(model: ESN, inputs: Sequences, state: Tensor | None) -> Tensor:
    return sequences.starting_states(model.reservoir, (len(inputs), model.state_size), state)


def _fit(
    model: ESN,
    inputs: Data,
    targets: Data,
    washout: int,
    lengths: Lengths | None,
    validation: fit.Validation | None,
    progress: bool,
    group: Group,
    split: str,
) -> None:
    ESN.fit(
        model,
        inputs,
        targets,
        washout,
        lengths,
        validation,
        progress=progress,
        group=group,
        split=split,
    )


def _partial_fit(
    model: ESN,
    inputs: Data,
    targets: Data,
    state: Tensor | None,
    washout: int,
    lengths: Lengths | None,
    solve: bool,
    progress: bool,
    group: Group,
) -> Tensor:
    return ESN.partial_fit(
        model, inputs, targets, state, washout, lengths, solve=solve, progress=progress, group=group
    )


def _solve(model: ESN, validation: fit.Validation | None, washout: int, group: Group) -> None:
    ESN.solve(model, validation, washout, group=group)


ATTRIBUTES: dict[object, dict[str, object]] = {
    ESN: {
        "drive": drive,
        "direct_terms": direct_terms,
        "shift_outputs": shift_outputs,
        "readout_terms": readout_terms,
        "penalty_basis": property(lambda self: self._wiring.penalty_basis),
    },
    Ridge: {
        "fit_statistics": fit_statistics,
        "resolve": resolve,
        "check_fitted": Ridge._check_fitted,
        "solver_settings": Ridge._solver_settings,
    },
    Reservoir: {
        "check_sequence": Reservoir._check_sequence,
        "starting_state": Reservoir._starting_state,
    },
    DiagonalReservoir: {"system": DiagonalReservoir._system, "run": DiagonalReservoir._scan},
    DenseReservoir: {"linear_system": DenseReservoir._linear_system},
    Moments: {"of": Moments.from_rows},
    Factor: {"of": Factor.from_rows},
    solvers.RidgePath: {"of": solvers.RidgePath.from_statistics},
    passes: {"Passes": Passes},
    policy: {"Kind": StatisticsClass},
}

MODULES: dict[str, Contents] = {
    "diagres.models.sequences": sequences,
    "diagres.readouts.stein": state_free,
    "diagres.models.time_split": {"continue_previous_pieces": _continue_previous_pieces},
    "diagres.models.streaming": {
        "TrainingPass": TrainingPass,
        "starting_states": _starting_states,
        "predict": lambda model, inputs, state, teacher=None: torch.no_grad()(predict.run)(
            model._network, inputs, state, teacher
        )[:2],
    },
    "diagres.models.closed_loop": {
        "generate": lambda model, prefix, steps: ESN.generate(model, prefix, steps),
        "run_freely": lambda model, inputs, state, lengths: model._network.run_freely(
            inputs, state, lengths
        ),
    },
    "diagres.models.fitting": {"fit": _fit, "partial_fit": _partial_fit, "solve": _solve},
}
