"""Which channel drives which element, and which way a code turns the phase; and the common ways of both."""

import itertools
import json
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Literal, NamedTuple

import numpy as np

from nfhil.model.types import Complexes, Integers

Sign = Literal["delay", "advance"]
Layout = Literal["in-order", "column-major", "serpentine", "mirrored-rows", "reversed"]

CHANGE_ODDS = math.log(20)  # beforehand, against each way in which a wiring differs from the bench's
CLEARLY = math.log(1e4)  # the odds that settle a question

_LAYOUT_WORDS: dict[Layout, str] = {
    "column-major": "channels run down the columns",
    "serpentine": "every other line of channels runs backwards (serpentine)",
    "mirrored-rows": "each row is mirrored, right for left",
    "reversed": "the order of the channels is reversed",
}
# Any order of four, and the orders of eight that a swap or an inversion of address lines gives.
_CHIP_ORDERS = [
    (1, 0),
    *itertools.permutations(range(4)),
    *(tuple(channel ^ mask for channel in range(8)) for mask in range(4, 8)),
]


class Order(NamedTuple):
    """An order of the channels, as array.wiring and array.chip_order give it."""

    layout: tuple[Layout, ...] = ()
    chip_order: tuple[int, ...] = ()

    def channels(self, rows: int, columns: int) -> Integers:
        """Each element's channel, shape (N,)."""
        by_columns = "column-major" in self.layout
        lines = np.arange(rows * columns).reshape((columns, rows) if by_columns else (rows, columns))
        if "serpentine" in self.layout:
            lines[1::2] = lines[1::2, ::-1].copy()
        grid = lines.T if by_columns else lines
        if "mirrored-rows" in self.layout:
            grid = grid[:, ::-1]
        if "reversed" in self.layout:
            grid = grid[::-1, ::-1]
        within_chip = np.array(self.chip_order or [0])
        chip, pin = np.divmod(grid.ravel(), len(within_chip))
        return chip * len(within_chip) + within_chip[pin]

    @property
    def phrases(self) -> list[str]:
        phrases = [_LAYOUT_WORDS[step] for step in self.layout]
        if self.chip_order:
            order = ", ".join(map(str, self.chip_order))
            phrases.append(f"each chip of {len(self.chip_order)} has its channels in the order {order}")
        return phrases


@lru_cache(maxsize=4)
def _common_orders(rows: int, columns: int) -> dict[tuple[int, ...], Order]:
    """By their channels. Of those that come to the same, the simplest is kept."""
    steps = list(_LAYOUT_WORDS)
    layouts: list[tuple[Layout, ...]] = [
        each for count in range(len(steps) + 1) for each in itertools.combinations(steps, count)
    ]
    orders = [Order(layout) for layout in sorted(layouts, key=lambda each: "mirrored-rows" in each)]
    for plain, chip_order in itertools.product([Order(), Order(("reversed",))], _CHIP_ORDERS):
        if rows * columns % len(chip_order) == 0:
            orders.append(Order(plain.layout, chip_order))
    found: dict[tuple[int, ...], Order] = {}
    for order in sorted(orders, key=lambda order: len(order.phrases)):
        found.setdefault(tuple(order.channels(rows, columns).tolist()), order)
    return found


def _ports_in_words(crossed: dict[int, int]) -> str:
    if len(crossed) == 2:
        return "the ports of boards {} and {} are swapped".format(*crossed)
    return ", ".join(f"board {board} is on board {port}'s port" for board, port in crossed.items())


@dataclass(frozen=True)
class Wiring:
    shape: tuple[int, int]  # rows, columns
    channel_of_element: tuple[int, ...]
    sign: Sign
    tiles: tuple[tuple[int, ...], ...] = field(default=(), compare=False)  # each of several boards' channels

    @cached_property
    def channels(self) -> Integers:
        return np.array(self.channel_of_element)

    @cached_property
    def order(self) -> Order | None:
        """None unless it is a common one."""
        return _common_orders(*self.shape).get(self.channel_of_element)

    def is_common(self, stated: "Wiring") -> bool:
        same_order = self.channel_of_element == stated.channel_of_element
        return same_order or self.order is not None or bool(self.crossed_ports(stated))

    def crossed_ports(self, stated: "Wiring") -> dict[int, int]:
        """Each board that is on the port of another, and that other. Empty if the order has other faults."""
        really = self.channels[np.argsort(stated.channels)]
        found = [tuple(really[list(tile)].tolist()) for tile in self.tiles]
        if not set(found) <= set(self.tiles):
            return {}
        ports = {board: self.tiles.index(tile) + 1 for board, tile in enumerate(found, 1)}
        return {board: port for board, port in ports.items() if board != port}

    def _with_two_ports_swapped(self) -> Iterator[tuple[int, ...]]:
        for first, second in itertools.combinations(self.tiles, 2):
            if len(first) == len(second):
                swap = dict(zip(first + second, second + first, strict=True))
                yield tuple(swap.get(channel, channel) for channel in self.channel_of_element)

    def with_opposite_sign(self) -> "Wiring":
        return replace(self, sign="advance" if self.sign == "delay" else "delay")

    def with_channels(self, channels: Integers | list[int]) -> "Wiring":
        return replace(self, channel_of_element=tuple(map(int, channels)))

    def rivals(self, *, has_sign: bool) -> list["Wiring"]:
        """This one, and then the common others, the nearest first. One bit has no sign."""
        orders = [self.channel_of_element, self.channel_of_element[::-1], *self._with_two_ports_swapped()]
        orders += _common_orders(*self.shape)
        rivals = [replace(self, channel_of_element=channels) for channels in dict.fromkeys(orders)]
        rivals += [rival.with_opposite_sign() for rival in rivals if has_sign]
        return sorted(rivals, key=lambda rival: (rival.odds_against(self), rival.sign == self.sign))

    def odds_against(self, stated: "Wiring") -> float:
        """Before any reading, as a logarithm. The chips' orders are many, and share their odds."""
        odds = CHANGE_ODDS * len(self.differences_from(stated))
        chip_order = (
            self.order.chip_order
            if self.order and self.channel_of_element != stated.channel_of_element
            else ()
        )
        is_regular = all(channel == pin ^ chip_order[0] for pin, channel in enumerate(chip_order))
        return odds + math.log(max(len(chip_order), 1) * (1 if is_regular else 5))

    def elements_for(self, stated: "Wiring") -> Integers:
        """The element that each code reaches, when the codes (N,) are sent by the `stated` wiring."""
        return np.argsort(self.channels)[stated.channels]

    def as_seen_by(self, stated: "Wiring", rows: Complexes) -> Complexes:
        """The responses (..., N) that an array with this wiring seems to have, if it is taken for `stated`.

        The opposite sign conjugates the weights, and |h conj(w)| = |conj(h) w|.
        """
        rows = rows[..., self.elements_for(stated)]
        return rows if self.sign == stated.sign else rows.conj()

    def __str__(self) -> str:
        return "; ".join([*self._order_phrases, f"a higher code {self.sign}s the phase"])

    @property
    def _order_phrases(self) -> list[str]:
        if ports := self.crossed_ports(self.with_channels(sorted(self.channel_of_element))):
            return [_ports_in_words(ports)]
        if self.order is None:
            return ["the channels are in no common order"]
        return self.order.phrases or ["the channels are in order"]

    def differences_from(self, stated: "Wiring") -> list[str]:
        phrases = [] if self.channel_of_element == stated.channel_of_element else self._order_phrases
        if self.channel_of_element == stated.channel_of_element[::-1]:
            phrases = [_LAYOUT_WORDS["reversed"]]
        if ports := self.crossed_ports(stated):
            phrases = [_ports_in_words(ports)]
        if self.sign != stated.sign:
            return [*phrases, f"the phase has the opposite sign, so that a higher code {self.sign}s it"]
        return phrases

    def told_from(self, stated: "Wiring") -> str:
        return ", and ".join(self.differences_from(stated))

    def lines_for(self, stated: "Wiring") -> list[str]:
        """The lines of [array] that say this, in a bench that says `stated`."""
        keys: dict[str, object] = {}
        if self.channel_of_element != stated.channel_of_element:
            keys = self._order_keys
        if self.sign != stated.sign:
            keys["phase_sign"] = self.sign
        return [f"{key} = {json.dumps(value)}" for key, value in keys.items()]

    @property
    def _order_keys(self) -> dict[str, object]:
        if self.order is None:
            return {"channel_of_element": self.channel_of_element}
        layout, chip_order = self.order
        keys: dict[str, object] = {"chip_order": chip_order} if chip_order else {}
        if layout or not keys:
            keys["wiring"] = layout if len(layout) > 1 else (*layout, "in-order")[0]
        return keys
