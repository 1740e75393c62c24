"""Saving and loading designs."""

from .archive import Content, SavedNetwork, read, write

__all__ = ["Content", "SavedNetwork", "read", "write"]
