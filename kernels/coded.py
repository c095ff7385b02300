"""Products with a design whose rows are held as one-byte codes and a few numbers.

A code stands for up to eight neighbouring terms, whose values at each level of the code are one
row of a small table. `codes` is (row, byte), and `numbers` (row, number) holds the other terms.
A byte that decides more than eight terms is read by several codes.
"""

from typing import NamedTuple

import numpy as np

from riskset.kernels.jit import Floats, Integers, kernel
from riskset.kernels.vectors import WIDTH, add_scaled, copy

_LEVELS = 256
# From this many rows on, it is quicker to count each level than to add each row.
_LONG_RUN = 128


class CodeBook(NamedTuple):
    """What each code stands for. Code c reads `byte[c]`, and has `width[c]` terms from `first[c]`.

    Positions are unsigned, which spares each use of one a test for counting from the end.
    """

    byte: Integers
    first: Integers
    width: Integers
    starts: Integers  # where each code's levels start in `table`, and where the last ones end
    table: Floats  # (level, WIDTH), filled up with zeros
    number_terms: Integers


@kernel
def _terms(book: CodeBook) -> int:
    return int(book.width.sum()) + book.number_terms.size


@kernel
def expand(book: CodeBook, codes: Integers, numbers: Floats) -> Floats:
    """The design in full."""
    byte, first, _, starts, table, number_terms = book
    terms = _terms(book)
    out = np.empty(len(codes) * terms + WIDTH)
    for i in range(len(codes)):
        row = np.uint64(i * terms)
        for c in range(byte.size):  # From left to right, so that each filling is written over.
            copy(out, row + first[c], table, (starts[c] + codes[i, byte[c]]) * WIDTH)
        for k in range(number_terms.size):
            out[row + number_terms[k]] = numbers[i, k]
    return out[:-WIDTH].reshape(len(codes), terms)


@kernel
def _in_term_order(book: CodeBook, wide: Floats) -> Floats:
    """The columns of `wide`, which has a vector for each code and then the numbers, by term."""
    out = np.empty((len(wide), _terms(book)))
    for j in range(len(wide)):
        for c in range(book.byte.size):
            for k in range(book.width[c]):
                out[j, book.first[c] + k] = wide[j, c * WIDTH + np.int64(k)]
        for k in range(book.number_terms.size):
            out[j, book.number_terms[k]] = wide[j, book.byte.size * WIDTH + k]
    return out


@kernel
def sums_by(
    book: CodeBook, codes: Integers, numbers: Floats, index: Integers, weight: Floats, size: int
) -> Floats:
    """The sums of weight·x over the rows that share each `index`, which is below `size`."""
    byte, _, _, starts, table, _ = book
    coded, count = byte.size * WIDTH, numbers.shape[1]
    span = coded + count
    out, counts = np.zeros((size, span)), np.zeros((codes.shape[1], _LEVELS))
    stop = 0
    while stop < len(codes):
        start, j = stop, index[stop]
        while stop < len(codes) and index[stop] == j:
            stop += 1
        if stop - start < _LONG_RUN:
            for i in range(np.uint64(start), np.uint64(stop)):
                for c in range(byte.size):
                    row = starts[c] + codes[i, byte[c]]
                    add_scaled(out, j * span + c * WIDTH, table, row * WIDTH, weight[i])
        else:
            _count_levels(codes[start:stop], weight[start:stop], counts)
            for c in range(byte.size):
                values, found = table[starts[c] : starts[c + 1]], counts[byte[c]]
                for level in range(len(values)):
                    if found[level] != 0.0:
                        add_scaled(out, j * span + c * WIDTH, values, level * WIDTH, found[level])
        for k in range(count):
            total = 0.0
            for i in range(start, stop):
                total += weight[i] * numbers[i, k]
            out[j, coded + k] += total
    return _in_term_order(book, out)


@kernel
def _count_levels(codes: Integers, weight: Floats, counts: Floats) -> None:
    """Fill `counts` (byte, level) with the weight at each level."""
    counts[:] = 0.0
    for i in range(len(codes)):
        own = weight[i]
        for b in range(codes.shape[1]):
            counts[b, codes[i, b]] += own


@kernel
def _add_product(left: Floats, right: Floats, out: Floats, row: int, column: int) -> None:
    """Add leftᵀ·right, both (level, WIDTH), to the square of `out` at this `row` and `column`."""
    for level in range(len(left)):
        for k in range(WIDTH):
            add_scaled(out, (row + k) * out.shape[1] + column, right, level * WIDTH, left[level, k])


@kernel
def gram(book: CodeBook, codes: Integers, numbers: Floats, weight: Floats) -> Floats:
    """Xᵀ diag(weight) X, from the sums of weight·x at each level of each code."""
    byte, _, _, starts, table, _ = book
    coded, count = byte.size * WIDTH, numbers.shape[1]
    wide = np.zeros((coded + count, coded + count))
    counts, sums = np.empty((codes.shape[1], _LEVELS)), np.empty((_LEVELS, WIDTH))
    _count_levels(codes, weight, counts)
    by_byte = codes.T.copy()
    for c in range(byte.size):
        own, levels = table[starts[c] : starts[c + 1]], by_byte[byte[c]]
        for later in range(c, byte.size):  # The earlier ones follow by symmetry.
            other, other_levels = table[starts[later] : starts[later + 1]], by_byte[byte[later]]
            sums[:] = 0.0
            if byte[later] == byte[c]:
                for level in range(len(own)):
                    add_scaled(sums, level * WIDTH, other, level * WIDTH, counts[byte[c], level])
            else:
                for i in range(weight.size):
                    add_scaled(sums, levels[i] * WIDTH, other, other_levels[i] * WIDTH, weight[i])
            _add_product(own, sums, wide, c * WIDTH, later * WIDTH)
    for k in range(count):
        weighted = weight * numbers[:, k]
        _count_levels(codes, weighted, counts)
        for c in range(byte.size):
            values, found = table[starts[c] : starts[c + 1]], counts[byte[c]]
            for level in range(len(values)):
                for j in range(WIDTH):
                    wide[c * WIDTH + j, coded + k] += values[level, j] * found[level]
        for later in range(k, count):
            total = 0.0
            for i in range(weight.size):
                total += weighted[i] * numbers[i, later]
            wide[coded + k, coded + later] = total
    for j in range(len(wide)):
        for k in range(j):
            wide[j, k] = wide[k, j]
    return _in_term_order(book, _in_term_order(book, wide).T.copy())


@kernel
def times(book: CodeBook, codes: Integers, numbers: Floats, coef: Floats) -> Floats:
    """X·coef, for coefficients (term, batch)."""
    byte, first, width, starts, table, number_terms = book
    batch = coef.shape[1]
    effects = np.zeros((len(table), batch))
    for c in range(byte.size):
        for level in range(starts[c], starts[c + 1]):
            for k in range(width[c]):
                for b in range(batch):
                    effects[level, b] += table[level, k] * coef[first[c] + k, b]
    out = np.zeros((len(codes), batch))
    if batch == 1:  # A loop of one costs more than its body.
        flat = out.reshape(-1)
        for c in range(byte.size):
            own, column = effects.reshape(-1)[starts[c] : starts[c + 1]], byte[c]
            for i in range(len(codes)):
                flat[i] += own[codes[i, column]]
        for k in range(number_terms.size):
            slope = coef[number_terms[k], 0]
            for i in range(len(codes)):
                flat[i] += numbers[i, k] * slope
        return out
    for i in range(len(codes)):
        for c in range(byte.size):
            level = starts[c] + codes[i, byte[c]]
            for b in range(batch):
                out[i, b] += effects[level, b]
        for k in range(number_terms.size):
            value, term = numbers[i, k], number_terms[k]
            for b in range(batch):
                out[i, b] += value * coef[term, b]
    return out


@kernel
def transposed_times(book: CodeBook, codes: Integers, numbers: Floats, values: Floats) -> Floats:
    """Xᵀ·values, for values (row, batch)."""
    byte, first, width, starts, table, number_terms = book
    batch = values.shape[1]
    by_level, out = np.zeros((len(table), batch)), np.zeros((_terms(book), batch))
    for i in range(len(codes)):
        for c in range(byte.size):
            level = starts[c] + codes[i, byte[c]]
            for b in range(batch):
                by_level[level, b] += values[i, b]
        for k in range(number_terms.size):
            value, term = numbers[i, k], number_terms[k]
            for b in range(batch):
                out[term, b] += value * values[i, b]
    for c in range(byte.size):
        for level in range(starts[c], starts[c + 1]):
            for k in range(width[c]):
                for b in range(batch):
                    out[first[c] + k, b] += table[level, k] * by_level[level, b]
    return out
