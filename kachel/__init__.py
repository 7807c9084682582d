"""Ties misplaced satellite strips to the cadastre and mosaics them.

The names here are the public ones. They are imported on first use, so that the command line starts at once.
"""

from typing import TYPE_CHECKING, Any

from models.errors import InputError, KachelError

if TYPE_CHECKING:
    from kachel.api import MosaicResult, NothingPlacedError, mosaic

__all__ = ["InputError", "KachelError", "MosaicResult", "NothingPlacedError", "mosaic"]


def __getattr__(name: str) -> Any:
    if name == "__version__":
        from importlib.metadata import version

        return version("kachel")
    if name not in __all__:
        raise AttributeError(f"module 'kachel' has no attribute {name!r}")
    from kachel import api

    return getattr(api, name)
