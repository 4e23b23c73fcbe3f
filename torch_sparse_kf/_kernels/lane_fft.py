"""Eight Fourier transforms at once, one in each complex lane, by Stockham's self-sorting method."""

import functools

import numpy as np

from torch_sparse_kf._kernels.dispatch import part
from torch_sparse_kf._kernels.lanes import LANES, Lanes, filled, load, store, times_i
from torch_sparse_kf._kernels.pointers import Pointer, at

_LARGEST_FACTOR = 13  # a pass costs as much as its factor


def suits(size: int) -> bool:
    for factor in range(2, _LARGEST_FACTOR + 1):
        while size % factor == 0:
            size //= factor
    return size == 1


@functools.lru_cache(32)
def roots_of_unity(size: int) -> np.ndarray:
    """`exp(-2 pi i j / size)` as `(size, 2)` floats."""
    return np.exp(-2j * np.pi * np.arange(size) / size).astype(np.complex64).view(np.float32).reshape(size, 2)


@part
def transform(line: Pointer, spare: Pointer, size: int, roots: Pointer) -> tuple[Pointer, Pointer]:
    """The DFT of a `line` of lanes. Both buffers are overwritten, and returned with the result's first.

    The inverse, times `size`, is the same result read backwards from its first entry.
    """
    done = 1
    while done < size:
        left, radix = size // done, 4
        if left % 4:
            radix = 2
            while left % radix:
                radix += 1
        if radix == 4:
            _radix_4(line, spare, left // 4, done, roots)
        elif radix == 2:
            _radix_2(line, spare, left // 2, done, roots)
        elif radix == 5:
            _radix_5(line, spare, left // 5, done, roots)
        else:
            _odd_radix(line, spare, radix, left // radix, done, roots)
        line, spare, done = spare, line, done * radix
    return line, spare


@part
def _twiddled(value: Lanes, roots: Pointer, power: int) -> Lanes:
    return value * roots[2 * power] + times_i(value) * roots[2 * power + 1]


@part
def _radix_2(source: Pointer, target: Pointer, groups: int, done: int, roots: Pointer) -> None:
    run = done * LANES
    for group in range(groups):
        for place in range(group * run, (group + 1) * run, LANES):
            a, b = load(source, place), load(source, place + groups * run)
            store(target, place + group * run, a + b)
            store(target, place + (group + 1) * run, _twiddled(a - b, roots, group * done) if groups > 1 else a - b)


@part
def _radix_4(source: Pointer, target: Pointer, groups: int, done: int, roots: Pointer) -> None:
    run, apart = done * LANES, groups * done * LANES
    for group in range(groups):
        inputs, outputs, power = at(source, group * run), at(target, 4 * group * run), group * done
        for index in range(done):
            place = index * LANES
            a, b = load(inputs, place), load(inputs, place + apart)
            c, d = load(inputs, place + 2 * apart), load(inputs, place + 3 * apart)
            even, odd, across, rotated = a + c, b + d, a - c, times_i(b - d)
            store(outputs, place, even + odd)
            store(outputs, place + run, _twiddled(across - rotated, roots, power))
            store(outputs, place + 2 * run, _twiddled(even - odd, roots, 2 * power))
            store(outputs, place + 3 * run, _twiddled(across + rotated, roots, 3 * power))


@part
def _radix_5(source: Pointer, target: Pointer, groups: int, done: int, roots: Pointer) -> None:
    """`_odd_radix`, written out for the factor that a grid a quarter finer always has."""
    run, apart, step = done * LANES, groups * done * LANES, 2 * groups * done
    cos1, sin1, cos2, sin2 = roots[step], roots[step + 1], roots[2 * step], roots[2 * step + 1]
    for group in range(groups):
        inputs, outputs, power = at(source, group * run), at(target, 5 * group * run), group * done
        for index in range(done):
            place = index * LANES
            a, b, c = load(inputs, place), load(inputs, place + apart), load(inputs, place + 2 * apart)
            d, e = load(inputs, place + 3 * apart), load(inputs, place + 4 * apart)
            store(outputs, place, a + (b + e) + (c + d))
            even, odd = a + (b + e) * cos1 + (c + d) * cos2, times_i((b - e) * sin1 + (c - d) * sin2)
            store(outputs, place + run, _twiddled(even + odd, roots, power))
            store(outputs, place + 4 * run, _twiddled(even - odd, roots, 4 * power))
            even, odd = a + (b + e) * cos2 + (c + d) * cos1, times_i((b - e) * sin2 - (c - d) * sin1)
            store(outputs, place + 2 * run, _twiddled(even + odd, roots, 2 * power))
            store(outputs, place + 3 * run, _twiddled(even - odd, roots, 3 * power))


@part
def _odd_radix(source: Pointer, target: Pointer, radix: int, groups: int, done: int, roots: Pointer) -> None:
    """Outputs `k` and `radix - k` share the sums and differences of the inputs `j` and `radix - j`."""
    run, apart, step = done * LANES, groups * done * LANES, groups * done
    for group in range(groups):
        for index in range(done):
            inputs, outputs = at(source, group * run + index * LANES), at(target, radix * group * run + index * LANES)
            first = whole = load(inputs, 0)
            for j in range(1, (radix + 1) // 2):
                a, b = load(inputs, j * apart), load(inputs, (radix - j) * apart)
                store(inputs, j * apart, a + b)
                store(inputs, (radix - j) * apart, times_i(a - b))
                whole = whole + (a + b)
            store(outputs, 0, whole)
            for k in range(1, (radix + 1) // 2):
                even, odd, power = first, filled(0), 0
                for j in range(1, (radix + 1) // 2):
                    power += k if power + k < radix else k - radix
                    even = even + load(inputs, j * apart) * roots[2 * power * step]
                    odd = odd + load(inputs, (radix - j) * apart) * roots[2 * power * step + 1]
                store(outputs, k * run, _twiddled(even + odd, roots, k * group * done))
                store(outputs, (radix - k) * run, _twiddled(even - odd, roots, (radix - k) * group * done))
