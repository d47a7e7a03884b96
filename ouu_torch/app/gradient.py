"""The command that estimates J and its gradient at one control."""

from ouu_torch.app.start import start


def main() -> None:
    start("gradient")
