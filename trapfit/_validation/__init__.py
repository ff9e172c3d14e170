"""Checking the method on the user's own data."""
