"""How `per_row` gives a client with own rows the counts of only those rows.

A row's *product* is cₖ times the number of clients that need it. The databases open the products
with the union, and cannot tell a count from them. Clients fetch them from the dealers as one more
word of each row, so the plan needs only their digest.
"""

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from flwr_fsl.protocol.batch import Batch
from flwr_fsl.protocol.binding import digest
from flwr_fsl.protocol.messages import Blob, WeightTotals

# A product is a symbol of the union's field, which is one of several.
_BYTES_OF_A_PRODUCT = (1, 2, 4)


def without_products(totals: WeightTotals) -> WeightTotals:
    """The totals for the plan, in which a digest takes the place of any products."""
    if totals.products is None:
        return totals
    return replace(totals, products=None, products_digest=Blob(digest(totals.products)))


def by_segment(
    products: Blob | None, totals: WeightTotals, union: Batch
) -> list[NDArray[np.uint32]]:
    """A dealer's products, as (rows,) per segment. They must be those that the plan names.

    Otherwise the coordinator could show each dealer and each client other products.
    """
    if products is None or Blob(digest(products)) != totals.products_digest:
        raise ValueError("the products are not those of the plan")
    size, stray_bytes = divmod(len(products.data), max(1, len(union.rows)))
    if stray_bytes or (len(union.rows) and size not in _BYTES_OF_A_PRODUCT):
        raise ValueError("the products do not fit the union")
    words = np.frombuffer(products.data, f"<u{max(1, size)}").astype(np.uint32)
    ends = np.cumsum([len(part.rows) for part in union.parts])
    return np.split(words, ends[:-1])
