"""Hydra config groups, installed as ``torchsae.conf``."""
