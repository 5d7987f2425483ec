"""Problems for a backend's own functions, with the plain loop's answers in float64."""

import torch

from diagres_kernels import layout, reference


def per_step_problem(shape, eigenvalue_shape, is_complex, dtype=torch.float32):
    """(eigenvalues, x, initial, pairs), packed. Shapes count modes. Moduli are near 1, or 0."""
    kind = torch.complex128 if is_complex else torch.float64
    eigenvalues = torch.randn(eigenvalue_shape, dtype=kind).sgn()
    eigenvalues *= 1 - 0.05 * torch.rand(eigenvalue_shape)
    eigenvalues *= torch.rand(eigenvalue_shape) > 0.02
    x = torch.randn(shape, dtype=kind)
    initial = torch.randn(*shape[:-2], shape[-1], dtype=kind)
    tensors = (packed(tensor).to(dtype) for tensor in (eigenvalues, x, initial))
    return *tensors, shape[-1] * is_complex


def packed(modes):
    return torch.view_as_real(modes.resolve_conj()).flatten(-2) if modes.is_complex() else modes


def unpacked(columns, pairs):
    columns = columns.cpu().double()
    return torch.complex(columns[..., ::2], columns[..., 1::2]) if pairs else columns


def per_step_answers(eigenvalues, x, initial, pairs, reverse, grad):
    """The states, and by autograd the gradients of x and of each step's own eigenvalues."""
    x = unpacked(x, pairs).requires_grad_()
    eigenvalues = unpacked(eigenvalues, pairs).expand(x.shape).clone().requires_grad_()
    initial = None if initial is None else unpacked(initial, pairs)
    states = reference.scan(eigenvalues, x, initial, reverse)
    gradients = torch.autograd.grad(states, (x, eigenvalues), unpacked(grad, pairs))
    return [packed(tensor.detach()) for tensor in (states, *gradients)]


def per_step_results(kernels, eigenvalues, x, initial, pairs, reverse, grad):
    """What `per_step_answers` gives, from a backend."""
    states = kernels.scan_per_step(eigenvalues, x, initial, pairs, reverse, grad.dtype)
    return [states, *kernels.adjoint_per_step(eigenvalues, grad, states, initial, pairs, reverse)]


def fixed_answer(eigenvalues, x, initial, pairs, reverse):
    eigenvalues, x, initial = (layout.unpack(t.double(), pairs) for t in (eigenvalues, x, initial))
    return layout.pack(reference.scan(eigenvalues, x, initial, reverse), pairs)
