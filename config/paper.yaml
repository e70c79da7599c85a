# Figures 5 to 9 of Johnson, Clark and Jaksch, arXiv:1006.2639, at the paper's N, chi, dt and rates.
# A sweep feeds the panels in its name. Where the paper shows a grid without listing it, the grid is ours.
# `l2` and `svd` both truncate in the paper's norm; `exact` beside them is the reference.
# The paper has no cutoff. On long chains 1e-15 stands for none: it drops only what is below round-off.
figures: paper

sweeps:
  paper_5a: # the exact steady state, cut once: `merge` leaves two sites of 32 states
    model: tasep
    N: 10
    alpha: 1
    beta: 1
    method: [svd, nmf-l1]
    chi: {start: 1, stop: 10, count: 10}
    dt: 1e-2 # no step is taken
    merge: 5
    initial: steady
    times: 0
    observables: [l1_error, l2_error, negativity]

  paper_5b_5c: # measured after every step
    model: tasep
    N: 10
    alpha: 0.25
    beta: 0.75
    method: [svd, nmf-l1]
    chi: 3
    dt: 1e-2
    merge: [5, 1]
    restarts: 4
    initial: uniform
    times: {start: 0, stop: 10, count: 1001}
    observables: [l1_error, normalised_l1_error, negativity]

  # The paper divides the vector by its total before comparing it, hence the normalised errors.
  paper_6a:
    model: tasep
    N: 15
    alpha: 0.3
    beta: 0.6
    method: [l2, exact]
    chi: 5
    dt: 1e-3
    times: {start: 2.5, stop: 20N, count: 120}
    observables: [density, current, l1_error, normalised_l1_error, normalised_l2_error, random_error]

  paper_6b:
    model: tasep
    N: 15
    alpha: 0.3
    beta: 0.6
    method: [l2, exact]
    chi: [5, 100]
    dt: 1e-3
    times: {start: 0.1, stop: 0.5N, count: 75}
    observables: [density, current, l1_error, normalised_l1_error, normalised_l2_error, random_error]

  paper_6c:
    model: tasep
    N: 15
    alpha: 0.3
    beta: 0.6
    method: [l2, exact]
    chi: [1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 20, 25, 30, 40, 50, 100]
    dt: 1e-3
    times: N
    observables: [density, current, l1_error, normalised_l1_error, normalised_l2_error, random_error]

  # In place of t = 100N, 7a, 7b and 8a take plain steps of dt and stop once stationary.
  paper_7a:
    model: tasep
    N: 15
    alpha: 0.3
    beta: 0.6
    method: [l2, exact]
    chi: [1, 2, 3, 4, 5, 6, 7, 8, 10, 20]
    dt: [1e-1, 1e-3]
    times: steady
    accelerate: false
    observables: [density, current, l1_error, normalised_l1_error, normalised_l2_error]

  paper_7b:
    model: tasep
    N: 15
    alpha: 0.3
    beta: 0.6
    method: [l2, exact]
    chi: 20
    dt: [1e-1, 3e-2, 1e-2, 3e-3, 1e-3]
    times: steady
    accelerate: false
    observables: [density, current, l1_error, normalised_l1_error, normalised_l2_error]

  paper_7c: # one pair of rates in each phase, and one on the coexistence line
    model: tasep
    N: 20
    alpha: [0.3, 0.75]
    beta: [0.3, 0.6]
    method: exact
    times: steady
    observables: [spectrum]

  # The TASEP's matrix product has the claimed rank built in. `exact` does not know its mirror image, and so solves
  # for the whole vector. The spectrum at the centre is the same.
  paper_7d:
    model:
      name: mirrored tasep
      states: [0, 1]
      reactions:
        - {from: 0, to: 1, rate: alpha, at: last}
        - {from: 0 1, to: 1 0, rate: 1}
        - {from: 1, to: 0, rate: beta, at: first}
    N: [10, 20]
    alpha: [0.3, 0.75]
    beta: [0.3, 0.6]
    method: exact
    times: steady
    observables: [spectrum]

  paper_8a:
    model: tasep
    N: 200
    alpha: 0.349
    beta: 0.537
    method: [l2, exact]
    chi: [1, 2, 3, 4, 5, 6, 7, 8]
    dt: 5e-3
    cutoff: 1e-15
    times: steady
    accelerate: false
    observables: [density]

  paper_8a_coarse: # a step so large that its error is all there is; scaled by dt^2, it is 8a's Trotter error
    model: tasep
    N: 200
    alpha: 0.349
    beta: 0.537
    method: damped # in the paper's norm, truncation still shows at this N
    chi: 12
    dt: 0.2
    times: steady
    observables: [density]

  paper_8b_8c: # each N is computed once, for all chi
    model: tasep
    N: [10, 20, 30, 40, 50, 60, 80, 100]
    alpha: 0.3
    beta: 0.6
    method: exact
    chi: {start: 1, stop: 20, count: 20}
    times: steady
    observables: [Lambda]

  # `weighted` is for our extra figure.
  paper_9a_sizes:
    model: tasep
    N: [10, 20, 30, 40, 50]
    alpha: 0.3
    beta: 0.6
    method: [l2, weighted]
    chi: 20
    dt: 5e-3
    cutoff: 1e-15
    times: 10N
    observables: [density]

  paper_9a_chi:
    model: tasep
    N: 50
    alpha: 0.3
    beta: 0.6
    method: [l2, weighted]
    chi: [5, 10, 15, 20]
    dt: 5e-3
    cutoff: 1e-15
    times: 10N
    observables: [density]

  paper_9a_between:
    model: tasep
    N: 50
    alpha: 0.3
    beta: 0.6
    method: l2
    chi: [30, 45, 60]
    dt: 5e-3
    cutoff: 1e-15
    times: 10N
    observables: [density]

  paper_9a_largest:
    model: tasep
    N: 50
    alpha: 0.3
    beta: 0.6
    method: l2
    chi: 75
    dt: 5e-3
    cutoff: 1e-15
    times: 10N
    observables: [density]

  paper_9b: # the paper gives no dt for this panel, so it is ours
    model: tasep
    N: 50
    alpha: 0.25
    beta: 0.25
    method: l2
    chi: 100
    dt: 5e-2
    cutoff: 1e-15
    times: {start: 0, stop: 5N, count: 101}
    observables: [current]

  paper_9c:
    model: tasep
    N: [25, 50, 100]
    alpha: 0.25
    beta: 0.25
    method: [l2, weighted]
    chi: [5, 10, 20, 30, 50]
    dt: 5e-3
    cutoff: 1e-15
    times: N
    observables: [triple]

  paper_9c_reference:
    model: tasep
    N: [25, 50, 100]
    alpha: 0.25
    beta: 0.25
    method: l2
    chi: 100
    dt: 5e-3
    cutoff: 1e-15
    times: N
    observables: [triple]
