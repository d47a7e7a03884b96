"""A program that times a pass of `ExpectedLoss` on 17² nodes for each line of input. It runs under 0.2.0 too."""

import sys
import time

import ouu_torch as ouu

_PASSES = 60


def main() -> None:
    problem = ouu.Problem(ouu.unit_box(2, 3), ouu.Matern(), 0.1)
    loss, control = ouu.ExpectedLoss(problem), problem.points[:, 0].clone().requires_grad_()

    def seconds(resamples: bool) -> float:
        started = time.perf_counter()
        if resamples:
            loss.resample()
        loss(control).backward()
        return time.perf_counter() - started

    print(seconds(False), flush=True)
    for line in sys.stdin:
        print(min(seconds(line.startswith("new")) for _ in range(_PASSES)), flush=True)


if __name__ == "__main__":
    main()
