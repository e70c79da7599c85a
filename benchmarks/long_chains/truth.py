"""Steady densities from closed forms and small linear systems. Nothing here comes from ctebd."""

from fractions import Fraction
from math import comb

import numpy as np
from scipy.special import expit, logsumexp


def fermi(potential: np.ndarray) -> np.ndarray:
    """Independent sites in equilibrium with a reservoir at zero potential."""
    return expit(-potential)


def canonical(potential: np.ndarray, particles: int) -> np.ndarray:
    """Equilibrium of a fixed number of particles that exclude one another."""
    if particles == 0:
        return np.zeros(len(potential))
    before, after = _log_sums(potential, particles), _log_sums(potential[::-1], particles)[::-1]
    with_one_here = logsumexp(before[:-1, :particles] + after[1:, particles - 1 :: -1], axis=1) - potential
    return np.exp(with_one_here - before[-1, particles])


def _log_sums(potential: np.ndarray, particles: int) -> np.ndarray:
    """Entry (i, n) is the logarithm of the partition sum of n particles on the first i sites."""
    sums = np.full((len(potential) + 1, particles + 1), -np.inf)
    sums[:, 0] = 0.0
    for site, energy in enumerate(potential):
        sums[site + 1, 1:] = np.logaddexp(sums[site, 1:], sums[site, :-1] - energy)
    return sums


def binomial_mixture(potential: np.ndarray, density: float) -> np.ndarray:
    """The same from independent sites, where each number of particles keeps its share."""
    N = len(potential)
    return sum(comb(N, n) * density**n * (1 - density) ** (N - n) * canonical(potential, n) for n in range(N + 1))


def linear(from_left: np.ndarray, from_right: np.ndarray, gain: np.ndarray, loss: np.ndarray) -> np.ndarray:
    """Solves 0 = from_left[i-1] (n[i-1] - n[i]) + from_right[i] (n[i+1] - n[i]) + gain[i] (1 - n[i]) - loss[i] n[i].

    Sites are eliminated from the left without a subtraction, so weak links cost no accuracy.
    """
    gain, loss, from_right = gain.astype(float), loss.astype(float), np.append(from_right, 0.0)
    for site, rate in enumerate(from_left):
        share = rate / (gain[site] + loss[site] + from_right[site])
        gain[site + 1] += share * gain[site]
        loss[site + 1] += share * loss[site]
    density = np.zeros(len(gain) + 1)
    for site in reversed(range(len(gain))):
        pull = from_right[site]
        density[site] = (gain[site] + pull * density[site + 1]) / (gain[site] + loss[site] + pull)
    return density[:-1]


def tasep(N: int, alpha: float, beta: float) -> np.ndarray:
    """The matrix product of Derrida, Evans, Hakim and Pasquier, in rational numbers.

    A word in D and E is kept as a polynomial in D acting on |V>. The rule D E = D + E moves each E to the left, where
    <W| E = <W| / alpha.
    """
    a, b = 1 / Fraction(alpha).limit_denominator(10**6), 1 / Fraction(beta).limit_denominator(10**6)

    def times_d(word: list[Fraction]) -> list[Fraction]:
        return [Fraction(0), *word]

    def times_c(word: list[Fraction]) -> list[Fraction]:
        """By D + E, with <W| D^k E = <W| (D^k + ... + D + 1 / alpha)."""
        result, tail = times_d(word), Fraction(0)
        for power in reversed(range(len(word))):
            tail += word[power]
            result[power] += tail if power else a * tail
        return result

    # values[m][k] = <W| D^k C^m |V>, read as what a word's coefficient of D^k is worth with m sites to come.
    values = [[b**power for power in range(N + 1)]]
    for _ in range(N):
        last, tail, row = values[-1], a * values[-1][0], []
        for power in range(len(last) - 1):
            if power:
                tail += last[power]
            row.append(last[power + 1] + tail)
        values.append(row)
    word, density = [Fraction(1)], []
    for site in range(N):
        occupied = sum(c * value for c, value in zip(times_d(word), values[N - site - 1], strict=True))
        density.append(float(occupied / values[N][0]))
        word = times_c(word)
    return np.array(density)
