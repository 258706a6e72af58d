"""The keys that give a wiring. In [array] they say what the user believes, and in [simulation] the truth."""

from typing import Annotated, Self

from pydantic import model_validator

from nfhil.devices.boards.driver import channel_map
from nfhil.errors import InputError
from nfhil.files.settings import Index, OneOrMany, Section
from nfhil.model.wiring import Layout, Order, Sign


class WiringSettings(Section):
    phase_sign: Sign | None = None
    wiring: Annotated[list[Layout], OneOrMany] | None = None
    chip_order: list[Index] | None = None
    channel_of_element: list[Index] | None = None

    @model_validator(mode="after")
    def _gives_one_order(self) -> Self:
        if self.channel_of_element and (self.wiring or self.chip_order):
            raise ValueError("wiring and chip_order take the place of channel_of_element: remove that.")
        if self.chip_order and sorted(self.chip_order) != list(range(len(self.chip_order))):
            raise ValueError(f"chip_order must hold each of 0 to {len(self.chip_order) - 1} once.")
        return self

    @property
    def order_keys(self) -> list[str]:
        """Those that were given."""
        return [key for key in ("wiring", "chip_order", "channel_of_element") if getattr(self, key)]

    def channels(self, rows: int, columns: int) -> list[int] | None:
        """Each element's channel; None if no key gives an order."""
        if self.chip_order and rows * columns % len(self.chip_order):
            raise InputError(
                f"{rows * columns} elements do not divide into chips of {len(self.chip_order)}.",
                "Correct chip_order, or give channel_of_element.",
            )
        if self.wiring or self.chip_order:
            return (
                Order(tuple(self.wiring or ()), tuple(self.chip_order or ())).channels(rows, columns).tolist()
            )
        return self.channel_of_element and channel_map(self.channel_of_element, rows * columns).tolist()
