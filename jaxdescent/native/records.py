"""A record lays out an item's arrays, and a bank holds one record for each lane."""

import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

from jaxdescent.native.buffers import aligned
from jaxdescent.native.kernel import BANK, Port, Scratch
from jaxdescent.native.program import stored_type
from jaxdescent.native.scheduler import HEADER, count_banks

NEXT_STAGE = Port(BANK)
"""A kernel names the next stage in this output."""
STAGING = Scratch("staging")


class Field(NamedTuple):
    """A field is an array with a copy for each lane."""

    offset: int
    itemsize: int
    size: int


def elements_of(kind: Any) -> tuple[int, int]:
    """Give the bytes of each element, and how many there are. A complex number is two."""
    shape, dtype = stored_type(kind)
    return dtype.itemsize, math.prod(shape)


def lay_out(types: Sequence[Any], width: int, first: int = 0) -> tuple[list[Field], int]:
    """Give fields from the offset `first` on, and their end. Equal itemsizes lie together."""
    fields, end = [Field(0, 0, 0)] * len(types), aligned(first)
    sizes = list(map(elements_of, types))
    for place in sorted(range(len(types)), key=lambda place: -sizes[place][0]):
        fields[place] = Field(end, *sizes[place])
        end += fields[place].itemsize * fields[place].size * width
    return fields, aligned(end)


def ports_of(fields: Sequence[Field], base: Hashable = BANK) -> list[Port]:
    """Give the fields' ports. An empty field's is a byte early, as it shares another's offset."""
    return [Port(base, field.offset - (field.size == 0)) for field in fields]


class Record:
    """An item's record holds its `rows` of some tables, a header, and its state.

    The rows lie backwards from the header. So a kernel that reads only the state and the first
    few rows serves whatever the others are.
    """

    def __init__(self, width: int, rows: Sequence[Any], state: Sequence[Any] = ()) -> None:
        self.width, self.first, self.rows = width, 0, list[Field]()
        for kind in rows:
            itemsize, size = elements_of(kind)
            self.first -= aligned(itemsize * size * width)
            self.rows.append(Field(self.first, itemsize, size))
        self.header = Field(0, HEADER.itemsize, 2)
        self.state, self.end = lay_out(state, width, 2 * HEADER.itemsize * width)

    @property
    def bank_bytes(self) -> int:
        """Count the bytes in all the banks of one worker."""
        return count_banks(self.width) * (self.end - self.first)

    def moved(self, rows: Sequence[int]) -> list[Field]:
        """Give the fields that follow an item to a new lane, if later stages read `rows`."""
        merged: list[Field] = []
        for field in sorted([self.header, *self.state, *(self.rows[number] for number in rows)]):
            last = merged[-1] if merged else Field(0, 0, 0)
            is_next = last.offset + last.itemsize * last.size * self.width == field.offset
            if is_next and last.itemsize == field.itemsize:
                merged[-1] = last._replace(size=last.size + field.size)
            else:
                merged.append(field)
        return merged
