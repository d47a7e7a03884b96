"""Fast component-by-component search for embedded lattice rules (Cools, Kuo and Nuyens, 2006).

`python -m ouu_torch.points.cbc` rewrites the shipped generating vector.
"""

import numpy as np
import scipy.fft

from ouu_torch.points.lattice import SHIPPED_VECTOR


def search(weights: np.ndarray, max_power: int, min_power: int = 3) -> np.ndarray:
    """A generating vector that is good for every N = 2^m from 2^min_power to 2^max_power.

    With product weights γ, the squared shift-averaged worst-case error of the N-point rule is

        e²_N(z) = −1 + (1/N) Σ_k Π_j (1 + γ_j B₂({k z_j / N})),    B₂(x) = x² − x + 1/6.

    Each component minimizes the sum over N of e²_N, divided by the least e²_N that any candidate gives.
    The odd residues modulo 2^m are ±5^i, and B₂ is even. In that order the sum over the points that are
    new at N = 2^m is a cyclic correlation, so one FFT scores all candidates.
    """
    candidates = np.ones(1, np.int64)
    while len(candidates) < 2 ** (max_power - 2):
        candidates = np.append(candidates, candidates * pow(5, len(candidates), 2**max_power) % 2**max_power)
    powers = range(2, max_power + 1)
    kernels = [_bernoulli(candidates[: 2 ** (m - 2)] % 2**m / 2**m) for m in powers]
    spectra = [scipy.fft.rfft(kernel) for kernel in kernels]
    products = [np.ones_like(kernel) for kernel in kernels]
    ends = np.ones(2)  # The points 0 and 1/2, which are the same for every candidate.
    unused = np.ones(len(candidates), bool)
    vector: list[int] = []
    for weight in weights:
        ends *= 1 + weight * _bernoulli(np.array([0.0, 0.5]))
        total, score = np.array([ends.sum()]), np.zeros(1)
        for m, spectrum, product in zip(powers, spectra, products, strict=True):
            correlation = scipy.fft.irfft(spectrum * scipy.fft.rfft(product).conj(), max(2, len(product)))
            correlation = correlation if m > 2 else spectrum.real * product
            total = np.resize(total, len(product)) + 2 * (product.sum() + weight * correlation)
            error = total / 2**m - 1
            score = np.resize(score, len(product)) + (error / error.min() if m >= min_power else 0)
        # With tiny weights the search would otherwise repeat components.
        best = int(np.where(unused, score, np.inf).argmin()) if vector else 0
        unused[best] = False
        vector.append(min(candidates[best], 2**max_power - candidates[best]))
        for kernel, product in zip(kernels, products, strict=True):
            product *= 1 + weight * np.roll(kernel, -best)
    return np.array(vector)


def _bernoulli(x: np.ndarray) -> np.ndarray:
    return x * x - x + 1 / 6


def shipped_weights(dimensions: int) -> np.ndarray:
    return 0.25 / np.arange(1, dimensions + 1)


if __name__ == "__main__":
    entries = search(shipped_weights(3600), max_power=20)
    header = "# lattice\n# Embedded, for 2^3 to 2^20 points, weights 0.25/j. Made by ouu_torch.points.cbc.\n"
    lines = [f"{len(entries)} # dimensions", f"{2**20} # points", *map(str, entries)]
    SHIPPED_VECTOR.write_text(header + "\n".join(lines) + "\n")
