"""How a scan is cut into programs: a pure function of the shape and the device."""

from dataclasses import dataclass
from typing import NamedTuple


class Tile(NamedTuple):
    steps: int
    columns: int


# One warp a program. A wide tile gives each thread a run of consecutive steps, so little of the
# scan crosses threads. A narrow tile wastes fewer lanes on a small reservoir.
WARPS = 1
WIDE, NARROW = Tile(steps=8, columns=64), Tile(steps=16, columns=16)

PROGRAMS_TO_FILL = 8  # a multiprocessor; with fewer, a second read of the input pays for itself
PROGRAMS_WHEN_SPLIT = 16
MIN_CHUNK = 256  # steps; keeps the traffic of the carries to a few percent
MAX_PROGRAMS = 2**31 - 1  # on grid axis 0; the other axes stop at 65,535 and are not used


@dataclass(frozen=True)
class Plan:
    """Each program scans one block of columns through one chunk of one sequence."""

    tile: Tile
    column_blocks: int
    chunk_steps: int  # a power of two when there are several chunks
    chunks: int


def _ceil_div(a: int, b: int) -> int:
    return -(-a // b)


def one_pass(steps: int, width: int, pairs: int, tile: Tile) -> Plan:
    """No block mixes conjugate pairs with real modes."""
    blocks = _ceil_div(2 * pairs, tile.columns) + _ceil_div(width - 2 * pairs, tile.columns)
    return Plan(tile, blocks, steps, 1)


def choose(batch: int, steps: int, width: int, pairs: int, multiprocessors: int) -> Plan:
    """Use one pass if batch × columns fills the device; otherwise split time until it does."""
    plan = one_pass(steps, width, pairs, WIDE if width > WIDE.columns // 2 else NARROW)
    programs = batch * plan.column_blocks
    if programs > MAX_PROGRAMS:
        raise ValueError(f"a batch of {batch} needs {programs} programs; scan it in parts")
    if programs >= PROGRAMS_TO_FILL * multiprocessors or steps <= 2 * MIN_CHUNK:
        return plan
    wanted = _ceil_div(PROGRAMS_WHEN_SPLIT * multiprocessors, programs)
    chunk_steps = 1 << (max(MIN_CHUNK, steps // wanted).bit_length() - 1)
    return Plan(plan.tile, plan.column_blocks, chunk_steps, _ceil_div(steps, chunk_steps))
