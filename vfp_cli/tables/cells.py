"""Many cells of text, held as spans of one string of bytes so that NumPy can work on them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vfp_cli.support.arrays import Array

BLOCK_BYTES = 2**18
"""About this much text is worked on at a time, which fits the processor's cache."""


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
        starts, lengths = self.starts.astype(np.intp), self.lengths.astype(np.intp)
        text, width = self.text, int(lengths.max(initial=1))
        if starts.max(initial=0) + width > len(text):
            first = starts.min(initial=len(text))
            text, starts = text[first:] + bytes(width), starts - first
        block = _windows(text, width)[starts]
        if lengths.min(initial=width) < width:
            masks = _windows(b"\xff" * width + bytes(width), width)[width - lengths]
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
        book = _CodeBook(int(self.lengths.max(initial=1)))
        codes = np.concatenate([book.codes_of(block) for block in self.blocks()])
        return [cell.decode() for cell in book.codes], codes


class _CodeBook:
    """Numbers cells of up to `width` bytes in the order in which it first meets them.

    Most have been met before, as a long table's names have. A hash table that NumPy can search
    holds the latest cell of each slot, so that only the others are sorted and looked up in `codes`.
    """

    def __init__(self, width: int) -> None:
        self.codes: dict[bytes, int] = {}
        words = -(-width // 8)
        self._factors = np.cumprod(np.full(words, 0x9E3779B97F4A7C15, np.uint64))
        self._bits = max(14 - words.bit_length(), 1)
        self._cells = np.zeros(2**self._bits, f"S{8 * words}")
        self._their_codes = np.full(2**self._bits, -1)

    def codes_of(self, block: Array) -> Array:
        block = block.astype(self._cells.dtype)
        words = block.view(np.uint64).reshape(len(block), len(self._factors))
        slots = (np.einsum("cw,w", words, self._factors) >> (64 - self._bits)).view(np.int64)
        found = self._their_codes.take(slots)
        unknown = np.flatnonzero((found < 0) | (self._cells.take(slots) != block))
        if unknown.size:
            found[unknown] = self._looked_up(block[unknown])
            slots, firsts = np.unique(slots[unknown], return_index=True)
            rows = unknown[firsts]
            self._cells[slots], self._their_codes[slots] = block[rows], found[rows]
        return found

    def _looked_up(self, block: Array) -> Array:
        _, firsts, inverse = np.unique(block, return_index=True, return_inverse=True)
        order, own, codes = np.argsort(firsts), np.empty(len(firsts), int), self.codes
        own[order] = [codes.setdefault(cell, len(codes)) for cell in block[firsts[order]].tolist()]
        return own[inverse]


def _windows(text: bytes | bytearray, width: int) -> Array:
    """Entry `n` is `text[n : n + width]`. Nothing is copied."""
    return np.ndarray(len(text) - width + 1, f"S{width}", text, strides=(1,))
