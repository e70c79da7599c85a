"""What a TEBD step costs, as a formula: a result must not depend on how busy the machine was."""

from functools import lru_cache


def reachable(sites: int, d: int, chi: int) -> int:
    """The largest bond at this distance from the nearer end."""
    return min(chi, d ** min(sites, 32))


def gate_seconds(d: int, bond: int, method: str) -> float:
    """On a recent core, with a small dt. Any method but `svd` is costed as the kernel."""
    size = d * bond / 2
    if method == "svd":
        return 1e-6 * (20 + 0.3 * size**2 + 0.001 * size**3)
    return 1e-6 * (0.15 + 0.003 * d**4 * bond * max(1, bond / 8) / 16 + 0.005 * size**2 + 0.0003 * size**3 * 2 / d)


@lru_cache(maxsize=1024)
def step_seconds(N: int, d: int, chi: int, method: str) -> float:
    """With full bonds."""
    ends = [gate_seconds(d, reachable(distance, d, chi), method) for distance in range(1, min((N - 1) // 2, 16) + 1)]
    return 2 * (2 * sum(ends) + (N - 1 - 2 * len(ends)) * gate_seconds(d, reachable(N // 2, d, chi), method))
