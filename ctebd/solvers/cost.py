"""What a TEBD step costs, as a formula: a result must not depend on how busy the machine was."""

from functools import lru_cache


def reachable(sites: int, d: int, chi: int) -> int:
    """The largest bond at this distance from the nearer end."""
    return min(chi, d ** min(sites, 32))


@lru_cache(maxsize=1024)
def step_seconds(N: int, d: int, chi: int, method: str) -> float:
    """With full bonds, on a recent core. Any method but `svd` is costed as the kernel."""

    def gate(bond: int) -> float:
        size = d * bond / 2
        kernel = 0.15 + 0.003 * d**4 * bond * max(1, bond / 8) / 16 + 0.005 * size**2 + 0.0003 * size**3 * 2 / d
        return 20 + 0.3 * size**2 + 0.001 * size**3 if method == "svd" else kernel

    near_ends = [gate(reachable(distance, d, chi)) for distance in range(1, min((N - 1) // 2, 16) + 1)]
    return 2e-6 * (2 * sum(near_ends) + (N - 1 - 2 * len(near_ends)) * gate(reachable(N // 2, d, chi)))
