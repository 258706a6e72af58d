"""Sizes above which nfhil refuses at once, before it allocates anything."""

from nfhil.errors import InputError

ELEMENTS = 16_384
PHASE_BITS = 12
STORED_BEAMS = 4096
SHIFTERS = 1 << 21  # elements x fully connected chains
GRID_POINTS = 1 << 24
TREE_CELLS = 1 << 40  # in a codebook's last layer; a search designs only those that it visits
BATCH_WEIGHTS = 1 << 26  # beams x elements held at once
CODEBOOK_WEIGHTS = 1 << 27  # codewords x elements in a whole designed codebook
MEASUREMENTS = 100_000_000
PLACES = 100_000
MESSAGE_BYTES = 64 << 20
PMT_DEPTH = 32
PMT_ITEMS = 100_000
TEXT_FILE_BYTES = 16 << 20


def require_within(count: float, limit: int, what: str, remedy: str) -> None:
    if count > limit:
        raise InputError(f"{what} comes to {count:,.0f}, above the limit of {limit:,}.", remedy)
