"""Products with a design whose rows are held as one-byte codes and a few numbers.

A code stands for several neighbouring terms, whose values at each level of the code are a row of
a small table. `codes` is (row, code), and `numbers` (row, number) holds the remaining terms.
"""

from typing import NamedTuple

import numpy as np

from riskset.kernels.jit import Floats, Integers, kernel


class CodeBook(NamedTuple):
    """What each code stands for. Code c has the `width[c]` terms from `first[c]` on."""

    first: Integers
    width: Integers
    level_starts: Integers  # where each code's levels start among those of all codes
    table_starts: Integers  # where its table (level, term) starts in `tables`
    tables: Floats
    number_terms: Integers


@kernel
def expand(book: CodeBook, codes: Integers, numbers: Floats) -> Floats:
    """The design in full."""
    out = np.empty((len(codes), book.width.sum() + numbers.shape[1]))
    flat, tables, terms = out.reshape(-1), book.tables, np.uint64(out.shape[1])
    for i in range(len(codes)):
        for c in range(codes.shape[1]):
            # Unsigned positions spare each one a test for counting from the end.
            width = np.uint64(book.width[c])
            source = np.uint64(book.table_starts[c]) + codes[i, c] * width
            target = np.uint64(i) * terms + np.uint64(book.first[c])
            for k in range(width):
                flat[target + k] = tables[source + k]
        for k in range(numbers.shape[1]):
            out[i, book.number_terms[k]] = numbers[i, k]
    return out


@kernel
def times(book: CodeBook, codes: Integers, numbers: Floats, coef: Floats) -> Floats:
    """X·coef, for coefficients (term, batch)."""
    batch, starts = coef.shape[1], book.level_starts
    effects = np.zeros((starts[-1], batch))
    for c in range(book.width.size):
        for level in range(starts[c + 1] - starts[c]):
            for k in range(book.width[c]):
                value = book.tables[book.table_starts[c] + level * book.width[c] + k]
                for b in range(batch):
                    effects[starts[c] + level, b] += value * coef[book.first[c] + k, b]
    out, slopes = np.zeros((len(codes), batch)), coef[book.number_terms]
    if batch == 1:  # A loop of one costs more than its body.
        for c in range(codes.shape[1]):
            own = effects[starts[c] : starts[c + 1], 0]
            for i in range(len(codes)):
                out[i, 0] += own[codes[i, c]]
        for k in range(numbers.shape[1]):
            slope = slopes[k, 0]
            for i in range(len(codes)):
                out[i, 0] += numbers[i, k] * slope
        return out
    for i in range(len(codes)):
        for c in range(codes.shape[1]):
            level = starts[c] + codes[i, c]
            for b in range(batch):
                out[i, b] += effects[level, b]
        for k in range(numbers.shape[1]):
            value = numbers[i, k]
            for b in range(batch):
                out[i, b] += value * slopes[k, b]
    return out


@kernel
def transposed_times(book: CodeBook, codes: Integers, numbers: Floats, values: Floats) -> Floats:
    """Xᵀ·values, for values (row, batch)."""
    batch, starts = values.shape[1], book.level_starts
    by_level, by_number = np.zeros((starts[-1], batch)), np.zeros((numbers.shape[1], batch))
    if batch == 1:
        for i in range(len(codes)):
            value = values[i, 0]
            for c in range(codes.shape[1]):
                by_level[np.uint64(starts[c] + codes[i, c]), 0] += value
            for k in range(numbers.shape[1]):
                by_number[k, 0] += value * numbers[i, k]
    else:
        for i in range(len(codes)):
            for c in range(codes.shape[1]):
                level = starts[c] + codes[i, c]
                for b in range(batch):
                    by_level[level, b] += values[i, b]
            for k in range(numbers.shape[1]):
                value = numbers[i, k]
                for b in range(batch):
                    by_number[k, b] += value * values[i, b]
    out = np.zeros((book.width.sum() + numbers.shape[1], batch))
    for k in range(numbers.shape[1]):
        for b in range(batch):
            out[book.number_terms[k], b] = by_number[k, b]
    for c in range(book.width.size):
        for level in range(starts[c + 1] - starts[c]):
            for k in range(book.width[c]):
                value = book.tables[book.table_starts[c] + level * book.width[c] + k]
                for b in range(batch):
                    out[book.first[c] + k, b] += value * by_level[starts[c] + level, b]
    return out
