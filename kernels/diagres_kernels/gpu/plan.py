"""How a scan is cut into programs: a pure function of the shape and the device."""

from typing import NamedTuple


class Tile(NamedTuple):
    """A program holds ``runs × steps`` steps of ``columns`` columns, four in each thread."""

    runs: int
    steps: int  # a power of two
    columns: int
    warps: int


WALK = Tile(runs=1, steps=8, columns=128, warps=1)  # the fewest instructions
NARROW = Tile(runs=8, steps=8, columns=16, warps=1)  # wastes no lanes on a small reservoir
DEEP = Tile(runs=16, steps=8, columns=32, warps=4)  # fills the device from fewer columns

PROGRAMS_TO_FILL, PROGRAMS_WHEN_SPLIT = 8, 16  # of one warp, for each multiprocessor
MIN_CHUNK = 64  # steps; keeps the traffic of the carries to a few percent
SHORT = 2048  # steps that one launch takes sooner than three can start
MAX_PROGRAMS = 2**31 - 1  # on grid axis 0; the other axes stop at 65,535 and are not used


class Plan(NamedTuple):
    """Each program scans one block of columns through one chunk of one sequence."""

    tile: Tile
    chunk_steps: int  # a power of two when there are several chunks
    chunks: int = 1


def blocks(width: int, tile: Tile) -> int:
    return -(-width // tile.columns)


def choose(batch: int, steps: int, width: int, multiprocessors: int) -> Plan:
    """Take one pass if any tile fills the device; otherwise split time until one does."""
    tile = WALK if width > WALK.columns // 2 else NARROW
    programs, deep_programs = batch * blocks(width, tile), batch * blocks(width, DEEP)
    if programs > MAX_PROGRAMS:
        raise ValueError(f"a batch of {batch} needs {programs} programs; scan it in parts")
    if programs >= PROGRAMS_TO_FILL * multiprocessors:
        return Plan(tile, steps)
    # The fewer multiprocessors it keeps busy, the shorter the sequence must be.
    busy = deep_programs / multiprocessors
    if busy >= 1 or steps <= SHORT * (1 + 16 * busy):
        return Plan(DEEP, steps)
    wanted = -(-PROGRAMS_WHEN_SPLIT * multiprocessors // programs)
    chunk_steps = 1 << (max(MIN_CHUNK, steps // wanted).bit_length() - 1)
    return Plan(tile, chunk_steps, -(-steps // chunk_steps))
