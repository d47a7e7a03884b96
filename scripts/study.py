"""Redo the convergence studies of the paper. See --help."""

from ouu_torch.app.study import main

if __name__ == "__main__":
    main()
