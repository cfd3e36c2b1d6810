"""Builds a config in its full or its quick variant."""

from typing import Any

from ml_collections import ConfigDict


def select(variant: str | None, full: dict[str, Any], smoke: dict[str, Any]) -> ConfigDict:
    if variant not in (None, "", "smoke"):
        raise ValueError(f"The only variant of a config is 'smoke', not {variant!r}.")
    return ConfigDict(full | smoke if variant else full).lock()


def quarter_decades(first: float, last: float) -> tuple[int, ...]:
    """Integers from `10**first` to `10**last`."""
    return tuple(round(10 ** (step / 4)) for step in range(round(4 * first), round(4 * last) + 1))
