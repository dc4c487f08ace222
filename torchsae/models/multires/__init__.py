"""Yearly values for small areas from estimates pooled over years and areas."""

from torchsae.models.multires.model import Multiresolution
from torchsae.models.multires.simulate import simulate

__all__ = ["Multiresolution", "simulate"]
