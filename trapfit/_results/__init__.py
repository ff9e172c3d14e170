"""Immutable results, and their form on disk."""
