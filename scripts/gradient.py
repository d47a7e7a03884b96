"""Estimate J and its gradient at one control. See --help."""

from ouu_torch.app.gradient import main

if __name__ == "__main__":
    main()
