"""Many cells of text, held as spans of one string of bytes so that NumPy can work on them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vfp_cli.support.arrays import Array

BLOCK_BYTES = 2**18
"""About this much text is worked on at a time, which fits the processor's cache."""
FEW = 16


@dataclass(frozen=True)
class Cells:
    """Cell `n` is `text[starts[n] : starts[n] + lengths[n]]`, in UTF-8.

    A million Python strings would take several times the memory, and most of a reader's time.
    """

    text: bytes | bytearray
    starts: Array
    lengths: Array

    @classmethod
    def of(cls, words: Sequence[str]) -> "Cells":
        encoded = [word.encode(errors="replace") for word in words]
        lengths = np.fromiter(map(len, encoded), int, len(encoded))
        return cls(b"".join(encoded), np.cumsum(lengths) - lengths, lengths)

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, rows: slice | Array) -> "Cells":
        return Cells(self.text, self.starts[rows], self.lengths[rows])

    def __iter__(self) -> Iterator[str]:
        for block in self.blocks():
            yield from map(bytes.decode, block.tolist())

    def part(self, start: int, stop: int) -> "Cells":
        """The same stretch of each cell. Every cell must be as long as that."""
        return Cells(self.text, self.starts + start, np.full(len(self), stop - start))

    def blocks(self) -> Iterator[Array]:
        """The cells in order, as NumPy's byte strings. There is at least one block."""
        count = max(1, BLOCK_BYTES // int(self.lengths.max(initial=1)))
        for first in range(0, max(1, len(self)), count):
            yield self[first : first + count]._gathered()

    def _gathered(self) -> Array:
        """The same number of bytes from each start, with zeros after each cell's end."""
        text, starts, width = self.text, self.starts, int(self.lengths.max(initial=1))
        if starts.max(initial=0) + width > len(text):
            first = starts.min(initial=len(text))
            text, starts = text[first:] + bytes(width), starts - first
        block = _windows(text, width)[starts]
        if self.lengths.min(initial=width) < width:
            masks = _windows(b"\xff" * width + bytes(width), width)[width - self.lengths]
            block.view(np.uint8)[:] &= masks.view(np.uint8)
        return block

    def hold(self, mark: str) -> Array:
        """Whether each cell holds this character."""
        found = [
            np.strings.find(block, mark.encode()) >= 0
            if mark.encode() in block.tobytes()
            else np.zeros(len(block), bool)
            for block in self.blocks()
        ]
        return np.concatenate(found)

    @cached_property
    def factorised(self) -> tuple[list[str], Array]:
        """The distinct cells in the order in which they appear, and which of them each row has."""
        codes: dict[bytes, int] = {}
        parts = [_codes_of(block, codes) for block in self.blocks()]
        return [cell.decode() for cell in codes], np.concatenate(parts)


def _codes_of(block: Array, codes: dict[bytes, int]) -> Array:
    """Each cell's entry in `codes`, to which the new ones are added."""
    if 0 < len(codes) <= FEW:  # such as a long table's names: comparing is quicker than sorting
        found = sum((block == cell) * np.int8(code + 1) for cell, code in codes.items())
        if np.all(found):
            return np.subtract(found, 1)
    _, firsts, inverse = np.unique(block, return_index=True, return_inverse=True)
    order, own = np.argsort(firsts), np.empty(len(firsts), int)
    own[order] = [codes.setdefault(cell, len(codes)) for cell in block[firsts[order]].tolist()]
    return own[inverse]


def _windows(text: bytes | bytearray, width: int) -> Array:
    """Entry `n` is `text[n : n + width]`. Nothing is copied."""
    return np.ndarray(len(text) - width + 1, f"S{width}", text, strides=(1,))
