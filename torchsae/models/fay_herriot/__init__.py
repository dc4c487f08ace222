"""The Fay-Herriot model, with tests of change between years."""

from torchsae.models.fay_herriot.model import FayHerriot

__all__ = ["FayHerriot"]
