"""How far into its tails TEBD follows the exact distribution of the particle number, in the TASEP's steady state."""

import numpy as np

import ctebd

CHAIN = {"model": "tasep", "N": 60, "alpha": 0.3, "beta": 0.6, "observables": ["particle_number"]}


def main() -> None:
    exact = ctebd.run(**CHAIN, method="exact", times="steady").particle_number.values.ravel()
    shown = [0, 5, 18, 30, 40, 50, 60]
    print("| Relative error at n = | " + " | ".join(map(str, shown)) + " |")
    print("| exact probability | " + " | ".join(f"{exact[n]:.0e}" for n in shown) + " |")
    for method in "damped", "weighted", "l2":
        for chi in 4, 8, 16:
            dataset = ctebd.run(**CHAIN, method=method, chi=chi, dt=0.1, cutoff=0, times=2000)
            errors = np.abs(dataset.particle_number.values.ravel() / exact - 1)
            print(f"| `{method}`, chi = {chi} | " + " | ".join(f"{errors[n]:.0e}" for n in shown) + " |")


if __name__ == "__main__":
    main()
