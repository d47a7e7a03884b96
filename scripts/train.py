"""Minimize J. See --help."""

from ouu_torch.app.train import main

if __name__ == "__main__":
    main()
