"""Run a kernel's PTX on CPU tensors: warps of 32 lanes in NumPy, with every access checked."""

import ctypes
import itertools
import re

import numpy as np
import torch

LANES = np.arange(32)
UNSET = np.uint64(0x7FF8DEAD7FC0DEAD)  # NaN in either precision
ARITHMETIC = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "mad": lambda a, b, c: a * b + c,
    "fma": lambda a, b, c: (a.astype(np.longdouble) * b + c).astype(a.dtype),
    "div": lambda a, b: a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b,
    "rem": np.fmod,
    "neg": np.negative,
    "abs": np.abs,
    "ex2": np.exp2,
    "min": np.minimum,
    "max": np.maximum,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "not": np.invert,
    "shl": np.left_shift,
    "shr": np.right_shift,
    "bfe": lambda a, start, n: (a << (8 * a.itemsize - start - n)) >> (8 * a.itemsize - n),
    "mov": lambda a: a,
}
COMPARISONS = {"eq": np.equal, "lt": np.less, "le": np.less_equal, "gt": np.greater}
COMPARISONS |= {"ge": np.greater_equal, "ne": np.not_equal, "neu": np.not_equal}


def dtype_of(suffix):
    if suffix == "pred":
        return np.dtype(bool)
    if suffix == "bf16":  # which NumPy lacks, so it is held as bits
        return np.dtype("u2")
    return np.dtype({"b": "u", "s": "i"}.get(suffix[0], suffix[0]) + str(int(suffix[1:]) // 8))


def converted(values, source, target):
    if source == "bf16":
        values = (values.astype("u4") << 16).view("f4")
    if target == "bf16":
        return torch.from_numpy(values).bfloat16().view(torch.uint16).numpy()
    return values.astype(dtype_of(target))


def names_in(operand):
    return re.findall(r"[-%\w.]+", operand)


def parse(ptx):
    """Return the instructions as (guard, opcode parts, operands), and the labels' positions."""
    code, labels = [], {}
    body = ptx[ptx.index(".entry") : ptx.index("$L__func_end")].split("\n{\n", 1)[1]
    for line in (line.split("//")[0].strip() for line in body.splitlines()):
        if line.endswith(":"):
            labels[line[:-1]] = len(code)
        elif line and line[0] not in ".{}":
            guard, opcode, rest = re.match(r"(?:@(\S+)\s+)?([\w.:]+)\s*(.*);", line).groups()
            code.append((guard, opcode.split("."), re.findall(r"\{.*?\}|\[.*?\]|[^,\s]+", rest)))
    return code, labels


class Warp:
    def __init__(self, program, number, shared, parameters, tensors):
        threads = (32 * number + LANES).astype("u8")
        self.registers = {"%tid.x": threads, "%ctaid.x": np.full(32, program, "u8")}
        self.shared = shared
        self.registers["global_smem"] = np.zeros(32, "u8")
        self.parameters, self.active = parameters, np.ones(32, bool)
        self.spans = [(t.data_ptr(), t.data_ptr() + t.nbytes) for t in tensors]

    def get(self, operand, suffix):
        bits = self.registers.get(operand)
        if bits is None and operand[0] != "%":
            value = (
                int(operand[2:], 16) if operand[:2] in ("0f", "0d") else int(operand.rstrip("U"), 0)
            )
            bits = np.full(32, value % 2**64, "u8")
        bits, dtype = np.full(32, UNSET) if bits is None else bits, dtype_of(suffix)
        return (
            (bits & 1).astype(bool)
            if suffix == "pred"
            else bits.astype(f"u{dtype.itemsize}").view(dtype)
        )

    def put(self, register, values):
        bits = np.ascontiguousarray(values).view(f"u{values.itemsize}").astype("u8")
        self.registers[register] = np.where(self.active, bits, self.registers.get(register, UNSET))

    def run(self, code, labels):
        """Yield at each barrier. The lanes furthest behind go first, so that all meet again."""
        positions = np.zeros(32, int)
        while (position := positions.min()) < len(code):
            guard, opcode, operands = code[position]
            self.active = positions == position
            positions += self.active
            if guard:
                self.active &= self.get(guard.lstrip("!"), "pred") ^ (guard[0] == "!")
            if opcode[0] in ("bra", "ret"):
                positions[self.active] = labels[operands[0]] if operands else len(code)
            elif opcode[0] in ("ld", "st"):
                self.access(opcode, operands)
            elif opcode[0] in ("ldmatrix", "stmatrix"):
                self.access_matrices(opcode, operands)
            elif opcode[0] != "bar":
                self.compute(opcode, *operands)
            elif opcode[1] != "warp":
                assert self.active.all(), "a barrier in divergent code"
                yield position

    def access(self, opcode, operands):
        is_store, dtype = opcode[0] == "st", dtype_of(opcode[-1])
        place, registers = operands[not is_store], names_in(operands[is_store])
        if opcode[1] == "param":
            number = int(re.findall(r"\d+", place)[-1])
            return self.put(registers[0], np.full(32, self.parameters[number], "i8"))
        base, *offset = names_in(place)
        is_shared = opcode[1].startswith("shared")
        addresses = self.get(base, "s32" if is_shared else "s64").astype("i8") + sum(
            map(int, offset)
        )
        start = self.shared.ctypes.data if is_shared else 0
        spans = [(0, self.shared.nbytes)] if is_shared else self.spans
        data = np.zeros((32, len(registers)), dtype)
        if is_store:
            data = np.stack([self.get(register, opcode[-1]) for register in registers], 1)
        for lane in LANES[self.active]:
            address, size = int(addresses[lane]), data[lane].nbytes
            assert address % size == 0, "a misaligned access"
            assert any(low <= address <= high - size for low, high in spans), "out of bounds"
            ends = (start + address, data[lane].ctypes.data)
            ctypes.memmove(*(ends if is_store else ends[::-1]), size)
        for register, column in zip([] if is_store else registers, data.T, strict=False):
            self.put(register, column)
        return None

    def access_matrices(self, opcode, operands):
        """Lanes 8i to 8i + 7 give the rows of matrix i, and four lanes share each row."""
        assert "trans" not in opcode
        is_store = opcode[0] == "stmatrix"
        (base, *offset), words = names_in(operands[not is_store]), self.shared.view("u4")
        rows = self.get(base, "s32") + sum(map(int, offset))
        for index, register in enumerate(names_in(operands[is_store])):
            places = rows[8 * index + LANES // 4] // 4 + LANES % 4
            if is_store:
                words[places] = self.get(register, "b32")
            else:
                self.put(register, words[places])

    def compute(self, opcode, target, *sources):
        name, suffix = opcode[0], opcode[-1]
        if name == "shfl":
            assert self.active.all(), "a shuffle in divergent code"
            by = self.get(sources[1], "s32")
            lanes = {
                "idx": by & 31,
                "bfly": LANES ^ by,
                "up": np.where(by <= LANES, LANES - by, LANES),
            }
            result = self.get(sources[0], suffix)[lanes[opcode[2]]]
        elif name == "mov" and target[0] == "{":
            for register, shift in zip(names_in(target), (0, int(suffix[1:]) // 2), strict=True):
                self.put(register, self.get(sources[0], suffix) >> shift)
            return
        elif name == "mov" and sources[0][0] == "{":
            half = int(suffix[1:]) // 2
            low, high = (self.get(part, f"b{half}").astype("u8") for part in names_in(sources[0]))
            result = low | high << half
        elif name == "cvt" and opcode[-2].endswith("x2"):
            high, low = (converted(self.get(s, suffix), suffix, opcode[-2][:-2]) for s in sources)
            result = low.view("u2").astype("u4") | high.view("u2").astype("u4") << 16
        elif name == "cvt":
            result = converted(self.get(sources[0], suffix), suffix, opcode[-2])
        elif name == "prmt":  # each of four nibbles picks one of eight bytes
            low, high, picks = (self.get(source, "b32").astype("u8") for source in sources)
            assert not (picks & 0x8888).any(), "sign replication is not emulated"
            both = low | high << 32
            result = sum((both >> 8 * (picks >> 4 * i & 7) & 255) << 8 * i for i in range(4))
        elif name == "selp":
            result = np.where(
                self.get(sources[2], "pred"), *(self.get(s, suffix) for s in sources[:2])
            )
        elif name == "setp":
            result = COMPARISONS[opcode[1]](*(self.get(source, suffix) for source in sources))
        elif opcode[1] in ("wide", "hi"):
            wide, bits = f"{suffix[0]}{2 * int(suffix[1:])}", int(suffix[1:])
            result = self.get(sources[0], suffix).astype(dtype_of(wide)) * self.get(
                sources[1], suffix
            )
            result = result >> bits if opcode[1] == "hi" else result
            result = result + self.get(sources[2], wide) if name == "mad" else result
        else:
            result = ARITHMETIC[name](*(self.get(source, suffix) for source in sources))
        self.put(target, result)


def launch(ptx, programs, warps, parameters, tensors):
    code, labels = parse(ptx)
    with np.errstate(all="ignore"):
        for program in reversed(range(programs)):  # no program may count on an earlier one
            shared = np.full(1 << 14, np.nan, "f4")
            # Each warp runs alone to the next barrier. Both orders are tried, to show a race.
            order = range(warps)[:: -1 if program % 2 else 1]
            running = [
                Warp(program, n, shared, parameters, tensors).run(code, labels) for n in order
            ]
            for barriers in itertools.zip_longest(*running):
                assert len(set(barriers)) == 1, "the warps wait at different barriers"
