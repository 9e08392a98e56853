"""From the core's Python source to LLVM text.

The language is the part of Python that C shares: arithmetic, `if`, `while`, `for` over a range,
tuples, and calls of other functions with annotations. Integers wrap at 64 bits, a division by zero
does not raise, and an index is neither checked nor counted from the end.

Two things stand for loops. An assignment to slices goes entry by entry, in order, and only the
target's ends count. `sum`, `any`, `all`, `max` and `min` take a generator over a range.
"""
