"""Features of whole sequences, from a reservoir that reads them both ways at many time scales."""

import math
from collections.abc import Iterator
from typing import Self

import numpy as np
import torch
from einops import rearrange
from torch import Tensor

from diagres import _checks
from diagres._engine.scaling import Units
from diagres._engine.sequences import Sequences, block_rows, cases
from diagres._engine.two_way import Window, two_way_states
from diagres._modules import Device, KeepsPrecision, at_least_single, generator, placed, to_float64
from diagres._precision import exact, float64_home, widest_dtype
from diagres._types import Array, Data, Settings
from diagres.ops import backends
from diagres.ops.reductions import count_above
from diagres.readouts.ridge import NotFittedError
from diagres_kernels import portable

_MODES = 6  # at each scale
_LEVELS = 6  # thresholds of each mixture
# The thresholds are set on a sample of so many steps, from at most so many cases.
_POINTS = 256
_CASES = 64
# Half of the mixtures are smooth, which suits noise; the others are whitened, and see fine detail.
_FAINTEST = (1.0, 1e-4)
_CPU = torch.device("cpu")


class MultiScaleFeatures(KeepsPrecision):
    """One row of features for each sequence, for a linear classifier or regressor.

    At each time scale, six modes read every channel forwards and backwards, and six more read its
    changes. A feature is the share of the time that a random mixture of one scale's modes spends
    above a threshold. `fit` takes the scales from the lengths, and the thresholds from the data.

    Args:
        input_size: channels at each step.
        mixtures: at each scale, for the values and again for the changes. Each gives 6 features.
        scales: time scales, from one step to a sixth of the usual length.
        backend: "auto", "cpu", "triton" or "torch".
        seed: of the mixtures and thresholds; None follows `torch.manual_seed`.
        device: to work on.
        dtype: of the features. The scans keep at least float32.

    Examples:
        >>> sequences = [torch.randn(50 + i, 2) for i in range(10)]
        >>> MultiScaleFeatures(2, mixtures=32, seed=0).fit(sequences)(sequences).shape
        torch.Size([10, 3072])
    """

    eigenvalues: Tensor  # packed, and zero before the fit
    mixing: Tensor  # (2 × scales, directions, channels, units, mixtures)
    thresholds: Tensor  # (2 × scales, levels, mixtures)
    input_mean: Tensor
    input_scale: Tensor
    mean: Tensor
    scale: Tensor

    def __init__(
        self,
        input_size: int,
        mixtures: int = 96,
        scales: int = 8,
        *,
        backend: str = "auto",
        seed: int | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.input_size = _checks.integer("input_size", input_size)
        self.mixtures = _checks.integer("mixtures", mixtures)
        self.scales = _checks.integer("scales", scales)
        self.backend = _checks.choice("backend", backend, backends.BACKENDS)
        self.seed = None if seed is None else _checks.integer("seed", seed, 0)
        self.out_features = 2 * scales * _LEVELS * mixtures
        size = 8 * 2 * scales * 4 * _MODES * input_size * mixtures
        _checks.fits_in_memory("the mixtures", size, "use fewer mixtures or channels", copies=3)
        dtype = _checks.real_dtype(dtype)
        self.register_buffer("mean", torch.zeros(self.out_features, device=device, dtype=dtype))
        self.register_buffer("scale", torch.zeros_like(self.mean))
        for name, shape in [
            ("eigenvalues", (2 * scales * 2 * _MODES,)),
            ("mixing", (2 * scales, 2, input_size, 2 * _MODES, mixtures)),
            ("thresholds", (2 * scales, _LEVELS, mixtures)),
        ]:
            self.register_buffer(name, self.mean.new_zeros(shape, dtype=at_least_single(dtype)))
        for name in ("input_mean", "input_scale"):
            zeros = torch.zeros(input_size, dtype=torch.float64, device=float64_home(device))
            self.register_buffer(name, zeros)

    def fit(
        self, sequences: Data, lengths: Array | None = None, weights: Array | None = None
    ) -> Self:
        """Learn the scales, the thresholds and the features' scaling. Arguments are as below.

        Args:
            sequences: (cases, time), (cases, time, input_size), or a list of sequences.
            lengths: (batch,), of the sequences in a padded batch.
            weights: (cases,), how much each case counts.
        """
        self.fit_transform(sequences, lengths, weights)
        return self

    def fit_transform(
        self, sequences: Data, lengths: Array | None = None, weights: Array | None = None
    ) -> Tensor:
        """Fit, and return the features at no further cost.

        Args:
            sequences: (cases, time), (cases, time, input_size), or a list of sequences.
            lengths: (cases,), of the sequences in a padded batch.
            weights: (cases,). A case of weight 2 counts as two, and their order never counts.

        Returns:
            (cases, out_features), centred and of about unit variance.
        """
        data = cases("sequences", sequences, self.input_size, lengths)
        before = dict(self._buffers)
        shares = case_weights(weights, len(data))
        shares = shares / shares.sum()
        rng = generator(self.seed)
        try:
            with exact(self.mean.device), torch.inference_mode(False):
                order = self._fit_inputs(data, shares)
                self._draw(rng, float(shares @ data.lengths.double().log()))
                self._fit_thresholds(data, order, shares[order], rng)
                pooled = self._pool(data)
                row_shares = shares.to(pooled)
                mean = row_shares @ pooled
                deviation = (row_shares @ (pooled - mean).square_()).sqrt()
                # The floor keeps a feature that hardly varies from being blown up.
                self._keep(mean=mean, scale=deviation + 0.05 * deviation.mean().clamp(min=1e-3))
                return self._standard(pooled)
        except BaseException:
            self._buffers.update(before)
            raise

    def forward(self, sequences: Data, lengths: Array | None = None) -> Tensor:
        """Return the features, with no gradients, in memory that is bounded in the length.

        Args:
            sequences: (cases, time), (cases, time, input_size), or a list of sequences.
            lengths: (cases,), of the sequences in a padded batch.

        Returns:
            (cases, out_features).
        """
        if not self.scale.any():
            raise NotFittedError("the features are not fitted; call fit first")
        with exact(self.mean.device):
            return self._standard(
                self._pool(cases("sequences", sequences, self.input_size, lengths))
            )

    def settings(self) -> Settings:
        return {
            n: getattr(self, n) for n in ("input_size", "mixtures", "scales", "backend", "seed")
        }

    def extra_repr(self) -> str:
        return f"{self.input_size}, mixtures={self.mixtures}, scales={self.scales}"

    @property
    def _never_below(self) -> dict[str, torch.dtype]:
        single = dict.fromkeys(["eigenvalues", "mixing", "thresholds"], torch.float32)
        return single | dict.fromkeys(["input_mean", "input_scale"], torch.float64)

    def _keep(self, **values: Array) -> None:
        for name, new in values.items():
            old = self.get_buffer(name)
            setattr(self, name, placed(new, old.device, old.dtype))

    def _fit_inputs(self, data: Sequences, shares: Tensor) -> Tensor:
        """Scale the channels. Return an order of the cases that depends only on what they hold."""
        sums = torch.zeros(2, len(data), data.width, dtype=torch.float64, device=_CPU)
        keys = 0 * shares
        first = data.first(1).padded(torch.float64, _CPU)[:, 0]
        shift = shares @ first  # near enough to the mean to lose no digits
        for block in data.blocks(block_rows(4 * data.width, _CPU)):
            values = data.read(block, torch.float64, _CPU)
            _checks.finite("sequences", values)
            times = torch.arange(block.start, block.start + block.steps, device=_CPU)
            keys[block.indices] += values.sum(-1) @ (1 + times.double()).sqrt().sin()
            values = (values - shift) * block.valid(_CPU)[..., None]
            sums[:, block.indices] += torch.stack([values.sum(1), values.square().sum(1)])
        mean, square = shares @ (sums / data.lengths[:, None])
        deviation = (square - mean.square()).clamp(min=0).sqrt()
        varies = deviation > 1e-14 * shift.abs()
        self._keep(input_mean=shift + mean, input_scale=torch.where(varies, deviation, 1))
        return keys.argsort(stable=True)

    def _draw(self, rng: np.random.Generator, log_length: float) -> None:
        times = np.geomspace(1, max(2, math.exp(log_length) / 6), self.scales)[:, None]
        turns = np.minimum(math.pi * times, 2 * math.pi) * (np.arange(_MODES) + 0.5) / _MODES
        modes = np.exp((-1 + 1j * turns) / times)
        mixing = rng.standard_normal(self.mixing.shape)
        channels = self.input_size
        for index, faintest in enumerate(_FAINTEST):
            group = mixing[..., index :: len(_FAINTEST)]
            whitening = np.stack([_whitening(scale, faintest) for scale in modes])
            # Most mixtures of the values ignore a constant, and so see shape and not level.
            level = np.einsum("su,suv->sv", (1 / (1 - modes)).view(np.float64), whitening)
            level = (level / np.linalg.norm(level, axis=1, keepdims=True))[:, None, None, :, None]
            blind = group[: self.scales, ..., : 3 * group.shape[-1] // 4]
            blind -= level * (level * blind).sum(3, keepdims=True).mean(1, keepdims=True)
            group[:] = np.tile(whitening, (2, 1, 1))[:, None, None] @ group

        shape = (len(mixing), 1, channels, 1, self.mixtures)
        chance = rng.random(shape)  # each mixture has one channel for sure, and about two more
        mixing *= (chance == chance.max(2, keepdims=True)) | (rng.random(shape) < 2 / channels)
        self._keep(eigenvalues=np.tile(modes.view(np.float64).ravel(), 2), mixing=mixing)

    def _fit_thresholds(
        self, data: Sequences, order: Tensor, shares: Tensor, rng: np.random.Generator
    ) -> None:
        """Take quantiles of each mixture over a sample of steps, spread evenly over the weight."""
        marks = torch.from_numpy((np.arange(_CASES) + rng.random()) / _CASES)
        marks = marks.repeat(_POINTS // _CASES)
        picks = order[torch.searchsorted(shares.cumsum(0), marks).clamp(max=len(order) - 1)]
        times = (torch.from_numpy(rng.random(_POINTS)) * data.lengths[picks]).long()
        chosen, picks = picks.unique(return_inverse=True)
        sample = self.mixing.new_empty(2, _POINTS, self.input_size, 1, len(self.eigenvalues))
        for block, *states in self._states(data.subset(chosen)):
            is_inside = (times >= block.start) & (times < block.start + block.steps)
            points, rows = ((picks[:, None] == block.indices) & is_inside[:, None]).nonzero().T
            for side, side_states in zip(sample, states, strict=True):
                side[points, :, 0] = side_states[rows, :, times[points] - block.start]
        values = portable.mixtures(sample[0], sample[1], self.mixing)[:, 0].cpu().numpy()
        values = np.sort(rearrange(values, "point group mixture -> group mixture point"))
        quantiles = (np.arange(_LEVELS) + rng.random((*values.shape[:2], _LEVELS))) / _LEVELS
        levels = np.take_along_axis(values, (quantiles * _POINTS).astype(int), -1)
        # Flat stretches would otherwise sit on a threshold, and rounding would decide their side.
        levels += 1e-3 * values.std(-1, keepdims=True) + 1e-5 * np.abs(levels)
        self._keep(thresholds=rearrange(levels, "group mixture level -> group level mixture"))

    def _states(self, data: Sequences) -> Iterator[Window]:
        scaled = data.scaled(Units(self.input_mean, self.input_scale))
        return two_way_states(scaled, self.eigenvalues, self.backend)

    def _pool(self, data: Sequences) -> Tensor:
        device = self.mean.device
        size = 8 * len(data) * self.out_features
        _checks.fits_in_memory(
            "the features", size, "use fewer cases or mixtures", device, copies=2
        )
        counts = self.mean.new_zeros(len(data), self.out_features, dtype=widest_dtype(device))
        ends = self.mixing.new_zeros(())
        for block, forwards, backwards in self._states(data):
            parts = (forwards, backwards, self.mixing, self.thresholds, block.lengths)
            counts[block.on(device)] += count_above(*parts, self.backend).flatten(1)
            ends += 0 * forwards[:, :, -1].sum()  # a value that is not finite reaches the end
        if ends.isnan():
            raise ValueError("sequences must be finite, got NaN or infinity")
        return counts.div_(data.lengths.to(counts)[:, None])

    def _standard(self, pooled: Tensor) -> Tensor:
        return pooled.sub_(self.mean).div_(self.scale).to(self.mean.dtype)


def _whitening(modes: np.ndarray, faintest: float) -> np.ndarray:
    """Make the modes' impulse responses orthonormal, down to a share ``faintest`` of the energy."""
    plain, hermitian = (1 / (1 - left[:, None] * modes) for left in (modes, modes.conj()))
    by_part = np.stack([(plain + hermitian) / 2, (plain - hermitian) / 2j], 1)
    values, vectors = np.linalg.eigh(by_part.reshape(-1, len(modes)).view(np.float64))
    return vectors / np.sqrt(values + faintest * values[-1]) @ vectors.T


def case_weights(weights: Array | None, count: int, name: str = "weights") -> Tensor:
    """Check one weight for each case; by default they are equal."""
    values = to_float64(name, 1 if weights is None else weights)
    if values.shape not in ((), (count,)):
        raise ValueError(f"{name} must have shape ({count},), got {tuple(values.shape)}")
    if values.min() < 0 or not values.any():
        raise ValueError(f"{name} must not be negative, and must have a non-zero weight")
    return values.expand(count)
