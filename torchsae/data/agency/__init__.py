"""Readers for files as US statistical agencies publish them."""
