"""The command that redoes the paper's convergence studies."""

from ouu_torch.app.start import start


def main() -> None:
    start("study")
