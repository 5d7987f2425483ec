"""The linear reservoir in its eigenbasis: O(N) a step, and parallel over time."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from diagres import _checks
from diagres._cache import Cache
from diagres._modules import Device, at_least_single, generator, learned, placed
from diagres._precision import converted, float64_home, is_autocast
from diagres._types import Array, Settings
from diagres.ops import backends
from diagres.ops._elapsed import held_scan
from diagres.ops.packed import is_untracked, packed_scan
from diagres.ops.stability import watched
from diagres.reservoirs import basis as bases
from diagres.reservoirs import polar, spectra, topologies
from diagres.reservoirs.base import Reservoir, Scaling, draw_bias, draw_input_weight
from diagres.reservoirs.dense import DenseReservoir
from diagres_kernels import checks, layout
from diagres_kernels.checks import expect

CpuScan = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]

_MAX_KERNEL_STEP = 1 << 16  # multiply-adds; larger steps gain from torch's threads
_MAX_AUTOCAST_FUSED_INPUTS = 4  # more are projected by a product, which autocast can narrow
_FROZEN = operator.itemgetter("eigenvalues", "input_weight", "bias")
_TRAINABLE = operator.itemgetter("log_decay", "phase", "input_weight", "bias")
_CPU_SCANS: Cache[CpuScan] = Cache()
_BASIS_FACTORS: Cache[tuple[Tensor, ...]] = Cache()


class System(NamedTuple):
    """A diagonal reservoir as the kernels see it: the bias is the weight of a constant input."""

    eigenvalues: Tensor
    weight: Tensor
    pairs: int
    has_bias: bool

    def extend(self, inputs: Tensor) -> Tensor:
        return nn.functional.pad(inputs, (0, 1), value=1.0) if self.has_bias else inputs

    def project(self, inputs: Tensor) -> Tensor:
        return self.extend(inputs).to(self.weight.dtype) @ self.weight


class DiagonalReservoir(Reservoir):
    """Independent recurrences ``h ← eigenvalues·h + u @ input_weight + bias``.

    States are real: conjugate pairs as interleaved (re, im), then the real modes. The leak is part
    of ``eigenvalues``, ``input_weight`` and ``bias``.

    Args:
        input_size: inputs at each step.
        hidden_size: units, which is the width of the states.
        spectrum: a name in `spectra.SPECTRA`, or a callable ``(size, rng) -> eigenvalues``.
        spectral_radius: scales the spectrum, before the leak.
        leak_rate: maps λ to ``leak·λ + 1 - leak``, and scales input weights and bias.
        input_scaling: input weights are uniform in ± this; one number, or one for each input.
        bias: True for a bias uniform in ±1, or another bound.
        basis: "random" also draws N × N eigenvectors. None keeps everything O(N).
        trainable: learn the spectrum and the input weights. ``eigenvalues`` is then computed from
            the real parameters ``log_decay`` and ``phase``, and stays inside the unit disc.
        backend: "auto", "cpu", "triton" or "torch".
        seed: of the random draws; None follows `torch.manual_seed`.
        device: of the weights.
        dtype: of the weights.
        normalize: scale each mode's input so that white noise gives all the same expected variance.
        leak_spread: above 1, divides each mode's leak by a log-uniform factor of up to this, which
            mixes time scales. Input weights and bias still follow ``leak_rate``.

    Examples:
        >>> states, final = DiagonalReservoir(2, 50, seed=0)(torch.ones(4, 7, 2))
        >>> states.shape, final.shape
        (torch.Size([4, 7, 50]), torch.Size([4, 50]))
    """

    eigenvalues: Tensor
    input_weight: Tensor
    bias: Tensor | None
    basis: Tensor | None
    log_decay: Tensor
    phase: Tensor
    sign: Tensor

    def __init__(
        self,
        input_size: int,
        hidden_size: int,
        spectrum: str | spectra.Spectrum = "golden",
        spectral_radius: float = 0.9,
        leak_rate: float = 1.0,
        input_scaling: Scaling = 1.0,
        bias: bool | float = False,
        basis: str | None = None,
        trainable: bool = False,
        backend: str = "auto",
        seed: int | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
        *,
        normalize: bool = False,
        leak_spread: float = 1.0,
    ) -> None:
        super().__init__(input_size, hidden_size)
        self.trainable = bool(trainable)
        self.backend = _checks.choice("backend", backend, backends.BACKENDS)
        _checks.choice("basis", basis, (None, "random"))
        radius = _checks.number("spectral_radius", spectral_radius)
        leak = _checks.number("leak_rate", leak_rate, 0, 1, above=True)
        spread = _checks.number("leak_spread", leak_spread, 1)
        _checks.fits_in_memory("the reservoir", 64 * hidden_size, "use fewer units")

        rng = generator(seed)
        modes = radius * spectra.draw(spectrum, hidden_size, rng)
        topologies.warn_if_unstable(np.abs(modes).max())
        leaks = leak if spread == 1 else leak / spread ** rng.random(len(modes))
        modes, pairs = leaks * modes + (1 - leaks), hidden_size - len(modes)
        weight = leak * draw_input_weight(rng, input_size, hidden_size, input_scaling)
        offset = draw_bias(rng, hidden_size, bias)
        offset = None if offset is None else leak * offset
        vectors = bases.random_basis(hidden_size, pairs, rng) if basis else None
        if vectors is not None:
            weight = weight @ vectors
            offset = None if offset is None else offset @ vectors
        if normalize:
            gain = np.sqrt(np.maximum(1 - np.abs(modes) ** 2, polar.MARGIN)) / leak
            weight *= layout.spread(torch.from_numpy(gain), pairs).numpy()
        self._set(
            torch.from_numpy(modes), weight, offset, vectors, device, _checks.real_dtype(dtype)
        )

    @classmethod
    def from_eigenvalues(cls, eigenvalues: Array, input_size: int = 1, **options: Any) -> Self:
        """Build on given eigenvalues, with or without their conjugates. Options as above.

        Args:
            eigenvalues: (modes,), complex.
            input_size: inputs at each step.
            **options: further arguments of `DiagonalReservoir`.
        """
        modes = spectra.as_modes(eigenvalues)
        options.setdefault("spectral_radius", 1.0)
        return cls(input_size, spectra.units(modes), lambda *_: modes, **options)

    @classmethod
    def from_dense(
        cls,
        dense: Reservoir,
        *,
        max_condition: float | None = None,
        trainable: bool = False,
        backend: str = "auto",
    ) -> Self:
        """Diagonalise a linear dense reservoir, and keep the basis.

        Eigenvectors with a condition number above ``max_condition`` (1e7 in float64, otherwise
        1e4) raise ValueError.

        Args:
            dense: a linear `DenseReservoir` with no noise.
            trainable: learn the spectrum and the input weights.
            backend: "auto", "cpu", "triton" or "torch".
        """
        if not isinstance(dense, DenseReservoir):
            raise TypeError(f"dense must be a linear DenseReservoir, got {type(dense).__name__}")
        weight, input_weight, bias = dense._linear_system()
        if dense.noise:
            raise ValueError(f"a diagonal reservoir has no noise, got noise={dense.noise}")
        limit = bases.default_max_condition(dense.dtype) if max_condition is None else max_condition
        modes, basis = bases.diagonalize(weight, limit)
        topologies.warn_if_unstable(float(modes.abs().max()))
        reservoir = cls(dense.input_size, len(weight), trainable=trainable, backend=backend, seed=0)
        bias = None if bias is None else bias @ basis
        reservoir._set(modes, input_weight @ basis, bias, basis, dense.device, dense.dtype)
        return reservoir

    def to_dense(self) -> DenseReservoir:
        """Return a dense reservoir whose states are ``to_dense_states`` of this one's."""
        topologies.check_square_fits(self.hidden_size)
        eigenvalues, weight, pairs, has_bias = self._system()
        home = float64_home(self.device)
        eigenvalues = converted(eigenvalues, home, torch.float64)
        weight = converted(weight, home, torch.float64)
        basis = weight.new_ones(self.hidden_size).diag() if self.basis is None else self.basis
        # W = Q Λ Q⁻¹, and Q Λ is Q with each of its rows advanced by one step.
        matrix = self.to_dense_states(layout.multiply(eigenvalues, basis, pairs))
        weight = self.to_dense_states(weight)
        bias = weight[-1] if has_bias else None
        return DenseReservoir.from_weights(
            matrix, weight[: self.input_size], bias, device=self.device, dtype=self.dtype
        )

    def to_dense_states(self, states: Tensor) -> Tensor:
        """Change (..., hidden_size) to the dense reservoir's coordinates, at O(N²) a state.

        Args:
            states: (..., hidden_size).
        """
        if states.shape[-1:] != (self.hidden_size,):
            expected = f"(..., {self.hidden_size})"
            raise ValueError(f"states must have shape {expected}, got {tuple(states.shape)}")
        if self.basis is None:
            return states
        rows = converted(states.reshape(-1, self.hidden_size), self.basis.device, torch.float64)
        factorise = functools.partial(torch.linalg.lu_factor_ex, self.basis)
        # To check the cache waits for a device, which only a few rows make worth while.
        is_worthwhile = rows.is_cpu or (len(rows) < self.hidden_size and not rows.is_meta)
        is_constant = is_worthwhile and is_untracked(self.basis)
        lu, pivots, _ = (
            _BASIS_FACTORS.get(self, [self.basis], factorise) if is_constant else factorise()
        )
        dense = torch.linalg.lu_solve(lu, pivots, rows, left=False)
        return dense.to(states.dtype).to(states.device).reshape(states.shape)

    @property
    def pairs(self) -> int:
        """The number of conjugate pairs."""
        return len(self.phase) if self.trainable else self.hidden_size - len(self.eigenvalues)

    def _system(self, dtype: torch.dtype | None = None) -> System:
        """Return the packed eigenvalues and weights; by default in the dtype of the scan."""
        if self.trainable:
            eigenvalues = polar.to_packed(self.log_decay, self.phase, self.sign)
        else:
            eigenvalues = layout.pack(self.eigenvalues, self.pairs)
            if self.eigenvalues.requires_grad:  # as after Lightning's `unfreeze`
                eigenvalues = watched(eigenvalues, self.pairs)
        dtype = dtype or eigenvalues.dtype
        weight = self.input_weight
        bias = self.bias
        self._check_weights(eigenvalues, weight, bias)
        self._check_shapes(eigenvalues, weight, bias)
        weight = weight if bias is None else torch.cat([weight, bias[None]])
        return System(eigenvalues.to(dtype), weight.to(dtype), self.pairs, bias is not None)

    def _check_weights(self, packed: Tensor, weight: Tensor, bias: Tensor | None) -> None:
        """A user may have replaced any of them, and a kernel reads wherever it is pointed."""
        size = self.hidden_size
        if packed.shape != (size,) or not 0 <= 2 * self.pairs <= size:
            raise ValueError(
                f"eigenvalues must make {size} units, at two for a pair and one for a real mode"
            )
        expect("input_weight", weight, (self.input_size, size))
        expect("bias", bias, (size,))

    def _check_shapes(self, eigenvalues: Tensor, weight: Tensor, bias: Tensor | None) -> None:
        """Any parameter may have been replaced, and a kernel would read past its end."""
        if not torch.jit.is_tracing():  # which would record each comparison, with a warning
            checks.expect("eigenvalues, once packed,", eigenvalues, (self.hidden_size,))
            checks.expect("input_weight", weight, (self.input_size, self.hidden_size))
            checks.expect("bias", bias, (self.hidden_size,))

    def _scan(self, inputs: Tensor, state: Tensor | None = None, reverse: bool = False) -> Tensor:
        """Scan (batch, time, input_size) in either direction, unchecked."""
        system = self._system()
        eigenvalues, weight, pairs, _ = system
        initial = None if state is None else state.to(weight.dtype)
        settings = (pairs, reverse, self.backend, self.dtype)
        if self.input_size > _MAX_AUTOCAST_FUSED_INPUTS and is_autocast(inputs.device):
            return packed_scan(eigenvalues, system.project(inputs), None, initial, *settings)
        return packed_scan(eigenvalues, system.extend(inputs), weight, initial, *settings)

    def settings(self) -> Settings:
        return super().settings() | {
            "bias": self.bias is not None,
            "basis": None if self.basis is None else "random",
            "trainable": self.trainable,
            "backend": self.backend,
        }

    def __getattr__(self, name: str) -> Any:
        if name == "eigenvalues" and self.trainable:
            return layout.unpack(self._system().eigenvalues, self.pairs)
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name != "eigenvalues" or not self.trainable:
            return super().__setattr__(name, value)
        modes = converted(torch.as_tensor(value).detach(), "cpu", torch.complex128)
        pairs = self.pairs
        if modes.shape != self.log_decay.shape or modes[pairs:].imag.any():
            raise ValueError(
                f"eigenvalues must be {pairs} complex values, then {len(self.sign)} real ones; "
                f"got shape {tuple(modes.shape)}"
            )
        for part, values in polar.from_eigenvalues(modes, pairs).items():
            getattr(self, part).detach().copy_(values)

    @property
    def _never_below(self) -> dict[str, torch.dtype]:
        names = ["log_decay", "phase"] if self.trainable else ["eigenvalues"]
        return dict.fromkeys(names, torch.float32) | {"basis": torch.float64}

    def _set(
        self,
        modes: Tensor,
        weight: Array,
        bias: Array | None,
        basis: Array | None,
        device: Device,
        dtype: torch.dtype,
    ) -> None:
        def parameter(values: Array, dtype: torch.dtype) -> nn.Parameter:
            return learned(placed(values, device, dtype), self.trainable)

        if self.trainable:
            parts = polar.from_eigenvalues(modes, self.hidden_size - len(modes))
            self.log_decay = parameter(parts["log_decay"], at_least_single(dtype))
            self.phase = parameter(parts["phase"], at_least_single(dtype))
            self.register_buffer("sign", placed(parts["sign"], device, dtype))
        else:
            self.eigenvalues = parameter(modes, at_least_single(dtype).to_complex())
        self.input_weight = parameter(weight, dtype)
        self.register_parameter("bias", None if bias is None else parameter(bias, dtype))
        self.register_buffer(
            "basis", None if basis is None else placed(basis, float64_home(device), torch.float64)
        )

    def _example(self) -> Tensor:
        # The dictionary is several times faster than attribute access, which `step` notices.
        weight = self._parameters.get("input_weight")
        if weight is None:  # a pruned weight follows `.to()` only at the next call
            weight = self._parameters.get("input_weight_orig")
        return self.input_weight if weight is None else weight

    def _plain_tensors(self) -> tuple[Tensor | None, ...] | None:
        """All that `_system` reads, unless pruning or a parametrisation computes some of it."""
        if type(self) is not DiagonalReservoir:
            return None
        try:
            if self.trainable:
                return *_TRAINABLE(self._parameters), self._buffers.get("sign")
            return _FROZEN(self._parameters)
        except KeyError:
            return None

    def _allows_cpu_kernel(self) -> bool:
        return backends.uses_cpu_kernels(self.backend)

    def _run(self, inputs: Tensor, state: Tensor) -> Tensor:
        return self._scan(inputs, state)

    def _run_held(self, inputs: Tensor, state: Tensor, elapsed: Tensor) -> Tensor:
        system = self._system()
        drive, initial = system.project(inputs), state.to(system.weight.dtype)
        states = held_scan(system.eigenvalues, drive, elapsed, initial, system.pairs, self.backend)
        return states.to(self.dtype)

    def _states_and_final(
        self, inputs: Tensor, state: Tensor, lengths: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """With nothing to track, skip the dispatcher and the packing, which dwarf a small scan."""
        sources = None if torch.compiler.is_compiling() else self._plain_tensors()
        if not (
            sources
            and lengths is None
            and inputs.is_cpu
            and inputs.shape[0]
            and state.dtype not in _checks.HALF_DTYPES
            and is_untracked(inputs, state, *sources)
            and self._allows_cpu_kernel()
        ):
            return super()._states_and_final(inputs, state, lengths)
        return _CPU_SCANS.get(self, sources, self._cpu_scan)(inputs, state)

    def _cpu_scan(self) -> CpuScan:
        system = self._system()
        eigenvalues = system.eigenvalues.clone()
        weight = system.weight.clone()
        scan = backends.load("cpu", weight.device).Scan(eigenvalues, weight, system.pairs)
        return lambda inputs, state: scan(system.extend(inputs), state)

    def _step(self, input_t: Tensor, state: Tensor) -> Tensor:
        if self._can_step_in_kernel(input_t, state):
            eigenvalues, weight, bias = _FROZEN(self._parameters)
            kernels = backends.load("cpu", state.device)
            return kernels.step(eigenvalues, input_t, weight, bias, state)
        system = self._system()
        decayed = layout.multiply(system.eigenvalues, state, system.pairs)
        return (decayed + system.project(input_t)).to(self.dtype)

    def _can_step_in_kernel(self, input_t: Tensor, state: Tensor) -> bool:
        """A small step is all call overhead, which one kernel avoids if nothing needs gradients."""
        return (
            is_untracked(input_t, state, *self._parameters.values())
            and state.is_cpu
            and self._allows_cpu_kernel()
            and not self.trainable
            and self._plain_tensors() is not None
            and input_t.dtype == state.dtype not in _checks.HALF_DTYPES
            and state.numel() * self.input_size <= _MAX_KERNEL_STEP
        )

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        """Adopt the saved numbers of pairs and real modes, which can depend on the seed."""
        modes = len(state_dict.get(prefix + ("log_decay" if self.trainable else "eigenvalues"), ()))
        pairs = self.hidden_size - modes
        weight = state_dict.get(prefix + "input_weight")
        if 0 <= pairs <= modes and weight is not None and weight.shape == self.input_weight.shape:
            sizes = {"log_decay": modes, "phase": pairs, "sign": modes - pairs}
            for name, size in (sizes if self.trainable else {"eigenvalues": modes}).items():
                if len(tensor := getattr(self, name)) != size:
                    tensor.data = tensor.new_zeros(size)
                    if name == "phase":
                        tensor.requires_grad_(size > 0 and self.log_decay.requires_grad)
        super()._load_from_state_dict(state_dict, prefix, *args)
