"""Which things are joined to which."""

from collections.abc import Hashable, Iterable
from typing import TypeVar

Item = TypeVar("Item", bound=Hashable)


def groups(items: Iterable[Item], joints: Iterable[tuple[Item, Item]]) -> dict[Item, frozenset[Item]]:
    """For each item, all that a chain of joints leads to, itself included."""
    members = {item: [item] for item in items}
    for first, second in joints:
        smaller, larger = sorted((members[first], members[second]), key=len)
        if smaller is not larger:
            larger += smaller
            members.update(dict.fromkeys(smaller, larger))
    frozen = map(frozenset, {id(group): group for group in members.values()}.values())
    return {item: group for group in frozen for item in group}
