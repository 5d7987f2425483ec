"""Every form of `nn.GRU`'s call, for any cell: packing, directions, layers, dropout and resets."""

from typing import NoReturn, overload

import torch
from torch import Tensor
from torch.nn.functional import dropout
from torch.nn.utils.rnn import PackedSequence

from diagres._modules import at_least_single
from diagres._precision import is_autocast
from diagres.layers import _arguments
from diagres.layers._arguments import Resets
from diagres.layers._batches import Batch, Dense, Packed, cuts_in_reverse
from diagres.layers._single_step import find_stepper
from diagres.layers._stack import CellStack
from diagres.layers._timeline import Timeline
from diagres.ops._cells import Cell, can_fuse, fused_cell
from diagres_kernels.cells import Weights


class Recurrent(CellStack):
    """Runs a stack of cells. A subclass gives their parameters and their equations."""

    @overload
    def forward(
        self, input: Tensor, hx: Tensor | None = ..., *, resets: Resets = ...
    ) -> tuple[Tensor, Tensor]: ...
    @overload
    def forward(
        self, input: PackedSequence, hx: Tensor | None = ..., *, resets: Resets = ...
    ) -> tuple[PackedSequence, Tensor]: ...
    def forward(
        self, input: Tensor | PackedSequence, hx: Tensor | None = None, *, resets: Resets = None
    ) -> tuple[Tensor | PackedSequence, Tensor]:
        """Run over a batch of sequences.

        Args:
            input: (time, batch, input_size), batch first if so built; (time, input_size); or a
                `PackedSequence`.
            hx: the initial states, (num_layers × directions, batch, hidden_size), without the batch
                for unbatched input; zero by default. A half-precision model also takes float32.
            resets: booleans, shaped like the input less its last axis, or packed like it. True
                zeroes the state before that step, and nothing crosses it in either direction.

        Returns:
            The last layer's states, in the form of the input and directions × hidden_size wide;
            and ``h_n``, the final states, shaped like ``hx``.
        """
        if isinstance(input, torch.fx.Proxy):
            return self._as_fx_leaf(input, hx, resets)
        if isinstance(input, PackedSequence):
            return self._run_packed(input, hx, resets)
        _arguments.check_input(input, self._example(), self.input_size, self.batch_first)
        mask = _arguments.checked_resets(resets, input)
        if input.ndim == 3:
            return self._run_dense(input, hx, mask, self.batch_first)
        self._check_state(hx)
        hx = None if hx is None else hx[:, None]
        output, h_n = self._run_dense(input[None], hx, None if mask is None else mask[None], True)
        return output[0], h_n[:, 0]

    def __prepare_scriptable__(self) -> NoReturn:
        raise TypeError(
            f"torch.jit.script cannot compile {type(self).__name__}; "
            "use torch.export or torch.jit.trace"
        )

    def _equations(
        self, x: Tensor, initial: Tensor, weights: Weights, timeline: Timeline
    ) -> Tensor:
        """The states of one cell, in plain torch. `diagres_kernels.cells` is the same, fused."""
        raise NotImplementedError

    def _run_dense(
        self, x: Tensor, hx: Tensor | None, resets: Tensor | None, batch_first: bool
    ) -> tuple[Tensor, Tensor]:
        steps = x.shape[1 if batch_first else 0]
        if steps == 0:
            raise ValueError("input must have at least one step, got none")
        batch = Dense(x, batch_first)
        self._check_state(hx, batch.size)
        if steps == 1 and (step := find_stepper(self, x, hx, batch.size)):
            return step(x, hx, resets)
        return self._run_layers(x, hx, resets, batch)

    def _run_packed(
        self, packed: PackedSequence, hx: Tensor | None, resets: Resets
    ) -> tuple[PackedSequence, Tensor]:
        x, batch_sizes, order, inverse = packed
        _arguments.check_input(x, self._example(), self.input_size, self.batch_first, ranks=(2,))
        mask = _arguments.checked_resets(_arguments.packed_alike(resets, packed), x)
        batch = Packed(x, batch_sizes)
        self._check_state(hx, batch.size)
        hx = hx if hx is None or order is None else hx[:, order]
        output, h_n = self._run_layers(x, hx, mask, batch)
        h_n = h_n if inverse is None else h_n[:, inverse]
        return PackedSequence(output, batch_sizes, order, inverse), h_n

    def _check_state(self, hx: Tensor | None, *batch: int) -> None:
        if hx is not None:
            shape = (self.num_layers * self._directions, *batch, self.hidden_size)
            _arguments.check_state(hx, self._example(), shape)

    def _run_layers(
        self, x: Tensor, hx: Tensor | None, resets: Tensor | None, batch: Batch
    ) -> tuple[Tensor, Tensor]:
        dtype, suffixes = self._example().dtype, self._suffixes()
        if hx is None:
            hx = x.new_zeros(len(suffixes), batch.size, self.hidden_size, dtype=dtype)
        initials = _as(hx, at_least_single(dtype)).unbind()
        cuts = [resets, None]
        if resets is not None and self.bidirectional:
            cuts[1] = cuts_in_reverse(batch, resets)

        finals = []
        for layer in range(self.num_layers):
            if layer and self.dropout:
                x = dropout(x, self.dropout, self.training)
            outputs = []
            for direction in range(self._directions):
                index, reverse = layer * self._directions + direction, direction == 1
                weights = self._weights(suffixes[index])
                states = self._run_cell(
                    x, initials[index], weights, batch, cuts[direction], reverse
                )
                finals.append(batch.last(states, reverse))
                outputs.append(_as(states, dtype))
            x = torch.cat(outputs, -1) if self.bidirectional else outputs[0]
        return x, _as(torch.stack(finals), torch.promote_types(dtype, hx.dtype))

    def _run_cell(
        self,
        x: Tensor,
        initial: Tensor,
        weights: Weights,
        batch: Batch,
        cuts: Tensor | None,
        reverse: bool,
    ) -> Tensor:
        """The states, in the form of ``x``, and in at least float32."""
        dtype = _product_dtype(weights.input)
        if dtype != weights.input.dtype:
            narrow = [None if weight is None else weight.to(dtype) for weight in weights]
            weights = Weights(*narrow)._replace(spectrum=weights.spectrum)  # type: ignore[arg-type]
        x = _as(x, dtype)

        def plainly(x: Tensor, initial: Tensor, weights: Weights) -> Tensor:
            timeline = Timeline(batch.sources(cuts, reverse), self.backend)
            states = self._equations(batch.to_lines(x, reverse), initial, weights, timeline)
            return batch.from_lines(states, reverse)

        has_filters = weights.mixture.shape[1] > 0  # the narrowest layers have none
        if not (has_filters and can_fuse(x, dtype, self.backend)):
            return plainly(x, initial, weights)
        steps = x.shape[:-1]

        def on_rows(rows: Tensor, initial: Tensor, weights: Weights) -> Tensor:
            return plainly(rows.unflatten(0, steps), initial, weights).flatten(0, -2)

        cell = Cell(self._is_gated, self._pairs(), self.backend, on_rows)
        states = fused_cell(x.flatten(0, -2), initial, weights, batch.rows(cuts, reverse), cell)
        # Not a view in autograd's eyes, or `detach_` would refuse the output.
        return torch.ops.aten._unsafe_view.default(states, (*steps, self.hidden_size))

    def _as_fx_leaf(self, input: torch.fx.Proxy, hx: Tensor | None, resets: Resets) -> tuple:
        """Stand in a traced graph as one node, as torch's own modules do."""
        tracer = input.tracer
        if tracer.root is self:  # type: ignore[attr-defined]
            raise TypeError(
                f"torch.fx traces a model that holds {type(self).__name__}, not the layer itself; "
                "wrap it in a module, or use torch.export or torch.jit.trace"
            )
        path = tracer.path_of_module(self)  # type: ignore[attr-defined]
        return tracer.create_proxy("call_module", path, (input, hx), {"resets": resets})  # type: ignore[return-value]


def _product_dtype(weight: Tensor) -> torch.dtype:
    """The dtype of the matrix products. Autocast leaves float64 alone."""
    if is_autocast(weight.device) and weight.dtype != torch.float64:
        return torch.get_autocast_dtype(weight.device.type)
    return weight.dtype


def _as(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """``tensor.to(dtype)``, less the microseconds that it takes to do nothing."""
    return tensor if tensor.dtype == dtype else tensor.to(dtype)
