"""Choose an `ESNRegressor`'s design and alphas: by the error of one step, then by free runs."""

from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from diagres._engine.blocked import fit_by_stretches
from diagres._engine.free_run_choice import Trial, best_stable
from diagres._engine.training import training_data
from diagres._precision import exact
from diagres.estimators._designs import (
    FOR_FREE_RUNS,
    FOR_MANY_VARIABLES,
    HANDICAPS,
    Builder,
    Design,
)
from diagres.estimators._series import Series
from diagres.models import ESN

# The designs are compared at a size at which all the trials cost less than the fit itself.
_TRIAL_UNITS = 200
_TRIAL_STEPS = 10_000
# The automatic washout spends a tenth of the data, up to where 0.97 has decayed to 0.2%. A leak
# slows the decay, and lengthens that limit in proportion.
_STEPS_PER_WASHOUT_STEP = 10
_MAX_WASHOUT = 200

# Above this one-step NRMSE a free run is lost at once, and says nothing about the settings.
_UNPREDICTABLE = 0.3
_MANY_VARIABLES = 8  # from here their products of up to three fill a small trial's units
# The one-step choice stands unless a stable model has this many times its merit. If it blows up,
# some merit is worth giving away, but not most: on measured data, only a poor model may be stable.
_TO_BEAT_STABLE = 1.15
_TO_BEAT_UNSTABLE = 0.5
_HOPELESS_SHARE = 0.33  # of the best merit in the small trials; chance seldom costs so much


class Fitted(NamedTuple):
    model: ESN
    design: Design
    washout: int
    alphas: ndarray  # (outputs,)


class _Contender(NamedTuple):
    model: ESN
    design: Design
    trial: Trial

    @property
    def merits(self) -> dict[float, float]:
        return self.trial.merits


class Search(NamedTuple):
    builder: Builder
    series: Series
    units: int
    given_washout: int | None

    def fit(self, design: Design) -> tuple[Fitted, Tensor]:
        """Fit one design for one step; also return each output's held-out mean squared error."""
        model = self.builder.build(design, self.units)
        washout = self._washout(design)
        alphas, errors = fit_by_stretches(model._network, *self.series, washout)
        return Fitted(model, design, washout, alphas.numpy(force=True)), errors

    def best(self) -> Fitted:
        design, error = self._best_for_one_step()
        if error < _UNPREDICTABLE**2 and self.series.predicts_next_input():
            with exact(torch.device(self.builder.device or torch.get_default_device())):
                return self._best_for_free_runs(design)
        return self.fit(design)[0]

    def _best_for_one_step(self) -> tuple[Design, float]:
        """The design that does best in a small trial, and its mean squared error there."""
        handicaps: dict[Design, float] = {}
        for design, handicap in HANDICAPS.items():  # of designs made equal, the first counts
            handicaps.setdefault(self.builder.overridden(design), handicap)
        washout = max(map(self._washout, handicaps))  # so that all are scored on the same steps
        sample = self.series.first(_TRIAL_STEPS, washout)
        errors = {}
        for design in handicaps:
            model = self.builder.build(design, min(self.units, _TRIAL_UNITS))
            errors[design] = float(fit_by_stretches(model._network, *sample, washout)[1].mean())
        best = min(errors, key=lambda design: handicaps[design] * errors[design])
        return best, errors[best]

    def _best_for_free_runs(self, one_step_design: Design) -> Fitted:
        """A stable model that outlasts the one-step choice, or else that choice."""
        merits = {}
        for design in self.builder.allowed([*FOR_FREE_RUNS, one_step_design]):
            sample = self.series.first(_TRIAL_STEPS, self._washout(design))
            merits[design] = self._contender(design, min(self.units, _TRIAL_UNITS), sample).merits
        best_merits = {design: max(by_alpha.values()) for design, by_alpha in merits.items()}
        finalists = [self._contender(d, self.units, self.series) for d in self._top(best_merits)]

        # The one-step choice, which has the least alpha, is only fitted if it stands a chance.
        by_alpha = merits[one_step_design]
        if by_alpha[min(by_alpha)] < _HOPELESS_SHARE * max(best_merits.values()):
            best_merit = max(max(finalist.merits.values()) for finalist in finalists)
            if winner := _fit_best_stable(finalists, _TO_BEAT_UNSTABLE * best_merit):
                return winner

        fitted, errors = self.fit(one_step_design)
        verdict = _trial(fitted.model, self.series, fitted.washout).judge_as_fitted(errors)
        factor = _TO_BEAT_STABLE if verdict.is_stable else _TO_BEAT_UNSTABLE
        return _fit_best_stable(finalists, factor * verdict.merit) or fitted

    def _top(self, merits: dict[Design, float]) -> list[Design]:
        """The few designs to try at full size, where each costs a third of a plain fit."""
        ranked = sorted(merits, key=merits.__getitem__, reverse=True)
        if self.builder.outputs >= _MANY_VARIABLES:
            return self.builder.allowed([ranked[0], *FOR_MANY_VARIABLES])
        return ranked[:2]

    def _contender(self, design: Design, units: int, series: Series) -> _Contender:
        model = self.builder.build(design, units)
        return _Contender(model, design, _trial(model, series, self._washout(design)))

    def _washout(self, design: Design) -> int:
        if self.given_washout is not None:
            return self.given_washout
        affordable = self.series.usual_length // _STEPS_PER_WASHOUT_STEP
        return min(affordable, round(_MAX_WASHOUT / design.leak_rate))


def _trial(model: ESN, series: Series, washout: int) -> Trial:
    return Trial(model._network, training_data(model._wiring, *series, washout=washout))


def _fit_best_stable(contenders: list[_Contender], least_merit: float) -> Fitted | None:
    choice = best_stable([contender.trial for contender in contenders], least_merit)
    if choice is None:
        return None
    model, design, trial = contenders[choice.place]
    trial.adopt(choice.alpha)
    model.readout.drop_statistics()
    return Fitted(model, design, trial.data.washout, np.full(model.output_size, choice.alpha))
