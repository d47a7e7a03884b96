"""Speed beside the baselines. See --help."""

from ouu_torch.benchmark.main import main

if __name__ == "__main__":
    main()
