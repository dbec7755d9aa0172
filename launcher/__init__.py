"""The `zoma` command: it starts nodes, watches them and reads what they leave. Internal."""

from typing import TYPE_CHECKING

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        raise AttributeError(
            f"this `launcher` is ZOMA's, and has no {name!r}. If you have your own, rename it."
        )
