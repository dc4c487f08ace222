"""``python -m torchsae``."""

from torchsae.cli import main

main()
