"""What training remembers from step to step, and a checkpoint stores."""

from dataclasses import dataclass, field


@dataclass
class Counters:
    """All that training remembers, but for the control and what its method keeps."""

    counts: dict[int, int]
    generation: int = 0
    iterations: int = 0
    evaluations: int = 0
    fresh: bool = True  # No step has been fitted to these samples.
    strictness: float = 1.0  # Shrinks the final RMSE whenever fresh samples refute the end.
    failures: int = 0  # Of the sample objective.
    largest_value: float = 0.0  # Of J. If its minimum is zero, nothing else says what a small decrease is.
    stalls: int = 0  # Of the line search, in a row.
    curves: dict[int, dict[int, float]] = field(default_factory=dict)
    checks: int = 0  # Large sets so far.
    checked: dict[int, int] = field(default_factory=dict)  # The counts of the last, or of the first to come.
