"""Sizes past which input is refused before anything is allocated for it."""

from pyhf_response.base.errors import ResponseError

ARRAY_BYTES = 16 * 2**30
COMBINED_TOYS = 1_000_000
COMBINED_BYTES = 4 * 2**30


def check_bytes(n_bytes: float, what: str) -> None:
    if n_bytes > ARRAY_BYTES:
        raise ResponseError(
            f"{what} would take {n_bytes / 2**30:,.1f} GiB; the limit is "
            f"{ARRAY_BYTES // 2**30} GiB. Use fewer toys or bins."
        )
