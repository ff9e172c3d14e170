"""How a source looks in each frame. Subclass `Template` to search for something other than a steady point."""

from .template import Template

__all__ = ["Template"]
