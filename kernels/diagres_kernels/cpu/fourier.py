"""Fourier transforms of as many sequences as a vector has lanes, one in each.

A buffer is (2·points, lanes): each point's real part, then its imaginary part. No lane ever meets
another, so a butterfly needs no shuffles.
"""

import cmath
import functools

from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy import ndarray

from diagres_kernels.cpu import jit
from diagres_kernels.cpu.codegen import (
    Builder,
    Context,
    Lowering,
    Signature,
    Typing,
    Values,
    address_of,
    constant,
    emit_fma,
    repeat,
)
from diagres_kernels.cpu.simd import Vector

RADICES = (4, 2, 3, 5, 7)

Complex = tuple[ir.Value, ir.Value]


def is_smooth(points: int) -> bool:
    """Whether `transform` takes this many points."""
    for radix in RADICES:
        while points > 1 and points % radix == 0:
            points //= radix
    return points == 1


@jit.inline
def transform(source: ndarray, target: ndarray, roots: ndarray) -> tuple[ndarray, ndarray]:
    """Stockham's passes between two buffers; return the one with the result, then the other.

    ``roots`` is (points, 2): the powers of exp(-2πi / points).
    """
    points, done = len(roots), 1
    while done < points:
        left = points // done
        if left % 4 == 0:
            done *= _pass(4, source, target, roots, done)
        elif left % 5 == 0:
            done *= _pass(5, source, target, roots, done)
        elif left % 2 == 0:
            done *= _pass(2, source, target, roots, done)
        elif left % 3 == 0:
            done *= _pass(3, source, target, roots, done)
        else:
            done *= _pass(7, source, target, roots, done)
        source, target = target, source
    return source, target


@jit.specialised
def _pass(radix: int, source: ndarray, target: ndarray, roots: ndarray, done: int) -> int:
    span = len(roots) // radix
    for start in range(0, span, done):
        for k in range(done):
            _butterfly(
                radix, source, (start + k, span), target, (radix * start + k, done), roots, start
            )
    return radix


@intrinsic(prefer_literal=True)
def _butterfly(
    typing: Typing,
    radix: types.Integer,
    source: types.Array,
    read: types.UniTuple,
    target: types.Array,
    write: types.UniTuple,
    roots: types.Array,
    turn: types.Integer,
) -> Lowering:
    """Transform ``radix`` points, and multiply the k-th result by ``roots[k·turn]``.

    ``read`` and ``write`` are the first point and the distance between points.
    """

    def generate(context: Context, builder: Builder, signature: Signature, args: Values) -> None:
        vector, index = context.get_value_type(Vector(source.dtype)), args[6].type

        def parts(array: int, k: int) -> list[ir.Value]:
            first, distance = (builder.extract_value(args[array + 1], i) for i in range(2))
            point = builder.add(first, builder.mul(distance, index(k)))
            where = [args[array], builder.add(point, point), index(0)]
            start = address_of(context, builder, signature.args[array], where)
            real = builder.bitcast(start, vector.as_pointer())
            return [real, builder.gep(real, [index(1)])]

        def root(k: int, part: int) -> ir.Value:
            where = [args[5], builder.mul(args[6], index(k)), index(part)]
            value = builder.load(address_of(context, builder, roots, where))
            return repeat(builder, value, vector.count)

        points = [
            tuple(builder.load(part, align=1) for part in parts(1, k))
            for k in range(radix.literal_value)
        ]
        for k, value in _small_transform(builder, points).items():
            turned = _times(builder, value, (root(k, 0), root(k, 1))) if k else value
            for part, address in zip(turned, parts(3, k), strict=True):
                builder.store(part, address, align=1)

    pair = types.UniTuple(types.int64, 2)
    return types.void(radix, source, pair, target, pair, roots, types.int64), generate


def _small_transform(builder: Builder, points: list[Complex]) -> dict[int, Complex]:
    """Points j and -j share their cosines and, but for the sign, their sines. So do the results."""
    size, results = len(points), {}
    sums, differences = dict(enumerate(points[: size // 2 + 1])), {}
    for j in range(1, (size + 1) // 2):
        sums[j] = tuple(map(builder.fadd, points[j], points[-j]))
        differences[j] = tuple(map(builder.fsub, points[j], points[-j]))

    for k in range(size // 2 + 1):
        roots = [cmath.exp(2j * cmath.pi * (j * k % size) / size) for j in sums]
        re, im = even = _combine(builder, [(roots[j].real, sums[j]) for j in sums])
        results[k] = even
        if 0 < 2 * k < size:
            odd_re, odd_im = _combine(builder, [(roots[j].imag, d) for j, d in differences.items()])
            results[k] = builder.fadd(re, odd_im), builder.fsub(im, odd_re)
            results[size - k] = builder.fsub(re, odd_im), builder.fadd(im, odd_re)
    return results


def _combine(builder: Builder, terms: list[tuple[float, Complex]]) -> Complex:
    """A sum with real weights. LLVM drops the products with one, but may not those with zero."""
    (weight, first), *others = (term for term in terms if abs(term[0]) > 1e-9)
    re, im = (builder.fmul(constant(part, weight), part) for part in first)
    for weight, value in others:
        re, im = map(functools.partial(emit_fma, builder, constant(re, weight)), value, (re, im))
    return re, im


def _times(builder: Builder, a: Complex, b: Complex) -> Complex:
    re = emit_fma(builder, a[0], b[0], builder.fneg(builder.fmul(a[1], b[1])))
    return re, emit_fma(builder, a[0], b[1], builder.fmul(a[1], b[0]))
