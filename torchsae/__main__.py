"""Run the command as ``python -m torchsae``."""

from torchsae.cli import main

if __name__ == "__main__":
    main()
