"""The driver that every sampler runs on."""
