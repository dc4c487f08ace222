"""Batched linear algebra for small dense blocks and sparse nestings."""
