"""The same sweeps in other codes. Each takes right-canonical tensors and gives back the tensors after some steps."""

import logging

import numpy as np
from scipy.linalg import expm


def numpy_loop(tensors, terms, chi, dt, steps):
    tensors, gates, d = list(tensors), expm(terms * dt / 2), tensors[0].shape[1]
    for bond, rightwards in _order(len(terms)) * steps:
        left, right = tensors[bond : bond + 2]
        block = left.reshape(-1, len(right)) @ right.reshape(len(right), -1)
        block = gates[bond] @ block.reshape(len(left), d * d, -1)
        u, values, vt = np.linalg.svd(block.reshape(len(left) * d, -1), full_matrices=False)
        u, values, vt = u[:, :chi], values[:chi], vt[:chi]
        u, vt = (u, values[:, None] * vt) if rightwards else (u * values, vt)
        tensors[bond : bond + 2] = u.reshape(len(left), d, -1), vt.reshape(len(values), d, -1)
    return tensors


def quimb(tensors, terms, chi, dt, steps):
    from quimb.tensor import MatrixProductState

    state, gates = (
        MatrixProductState([tensors[0][0], *tensors[1:-1], tensors[-1][..., 0]], shape="lpr"),
        expm(terms * dt / 2),
    )
    for bond, rightwards in _order(len(terms)) * steps:
        absorb = "right" if rightwards else "left"
        state.gate_split_(gates[bond], (bond, bond + 1), absorb=absorb, max_bond=chi, cutoff=0.0)
    state.permute_arrays("lpr")
    first, *middle, last = state.arrays
    return [first[None], *middle, last[..., None]]


def tenpy_svd(tensors, terms, chi, dt, steps):
    return _tenpy("TEBDEngine", {}, tensors, terms, chi, dt, steps)


def tenpy_qr(tensors, terms, chi, dt, steps):
    # The bonds are full, so it widens them as little as it can, and it is spared computing the error.
    options = {"cbe_expand": 1e-3, "cbe_min_block_increase": 1, "compute_err": False}
    return _tenpy("QRBasedTEBDEngine", options, tensors, terms, chi, dt, steps)


def _tenpy(engine_name, options, tensors, terms, chi, dt, steps):
    import tenpy
    from tenpy.linalg import np_conserved

    logging.getLogger("tenpy").setLevel(logging.ERROR)
    tenpy.tools.optimization.set_level("skip_arg_checks")
    N, site = len(tensors), tenpy.SpinHalfSite(conserve=None)
    legs, labels = [site.leg, site.leg, site.leg.conj(), site.leg.conj()], ["p0", "p1", "p0*", "p1*"]
    bonds = [np_conserved.Array.from_ndarray(-term.reshape(2, 2, 2, 2), legs, labels=labels) for term in terms]
    model = tenpy.NearestNeighborModel(tenpy.Chain(N, site, bc_MPS="finite"), [None, *bonds])
    state = tenpy.MPS.from_Bflat([site] * N, [t.transpose(1, 0, 2) for t in tensors], permute=False, unit_cell_width=N)
    truncation = {"chi_max": chi, "svd_min": 1e-100, "trunc_cut": None}
    engine = getattr(tenpy, engine_name)(state, model, {"trunc_params": truncation, **options})
    engine.calc_U(2, dt, type_evo="imag")
    engine.update_imag(steps, call_canonical_form=False)
    # The sweep back leaves the centre on the first site.
    arrays = [state.get_B(i, form=None if i else "Th") for i in range(N)]
    return [array.transpose(["vL", "p", "vR"]).to_ndarray().real for array in arrays]


def _order(bonds):
    return [(bond, True) for bond in range(bonds)] + [(bond, False) for bond in reversed(range(bonds))]


PEERS = {"NumPy loop": numpy_loop, "quimb": quimb, "TeNPy SVD": tenpy_svd, "TeNPy QR": tenpy_qr}
