"""The command that minimizes J."""

from ouu_torch.app.start import start


def main() -> None:
    start("train")
