"""Models of survey counts and their sampling variances."""

from torchsae.models.counts.model import CountModel
from torchsae.models.counts.pyro_sampler import sample_pyro
from torchsae.models.counts.simulation import simulate
from torchsae.models.counts.synthetic import synthetic_predictor

__all__ = ["CountModel", "sample_pyro", "simulate", "synthetic_predictor"]
