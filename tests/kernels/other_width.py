"""Run each CPU kernel with the vectors of the kind of processor that this one is not."""

import torch

OTHER = "AVX2" if torch.backends.cpu.get_cpu_capability() == "AVX512" else "AVX512"
torch.backends.cpu.get_cpu_capability = lambda: OTHER

from diagres_kernels import cpu, portable  # noqa: E402
from diagres_kernels.cpu import gram, simd  # noqa: E402
from tests.helpers import assert_near, noise  # noqa: E402

assert {"AVX2": 64, "AVX512": 128}[OTHER] == simd.VECTOR_BYTES
WIDTH, PAIRS, LENGTHS = 42, 19, torch.tensor([19, 11])
values, x, weight, state = 0.2 * noise(WIDTH), noise(2, 19, 2), noise(2, WIDTH), noise(2, WIDTH)

states = portable.scan(values, x, weight, state, PAIRS, False)
assert_near(cpu.scan(values, x, weight, state, PAIRS, False), states, 1e-14)

drive = 0.5 * torch.tanh(x @ weight)
found, _ = cpu.cascade(values[None], x, weight[None], state[:, None], [PAIRS], None, 1.0, 0.5)
assert_near(found, portable.scan(values, drive, None, state, PAIRS, False), 1e-14)

rows, rest, shift = states.flatten(0, 1), x.flatten(0, 1), noise(WIDTH + 2)
design = torch.cat([rows, rest], 1) - shift
assert_near(gram.gram(rows, rest, shift), design.T @ design, 1e-14)

mixed = torch.fft.irfft(torch.fft.rfft(rows) * torch.fft.rfft(values), WIDTH)
assert_near(cpu.mixing.mix(rows, values, state[0], 0.1), torch.tanh(0.1 * mixed + state[0]), 1e-14)

counted = (states[:, None], states[:, None], noise(2, 2, 1, 21, 5), noise(2, 3, 5), LENGTHS)
assert torch.equal(cpu.count_above(*counted), portable.count_above(*counted))
