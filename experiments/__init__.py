"""The papers' studies and the benchmarks, installed as ``torchsae.experiments``."""
