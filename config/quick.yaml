# A first study: every report, and the paper's figures at reduced parameters.
figures: quick

sweeps:
  jam: # a slow exit backs the road up; the chi and dt axes give the convergence and trotter reports
    model: tasep
    N: [10, 20]
    alpha: 0.3
    beta: {start: 0.2, stop: 1.0, count: 3}
    chi: [4, 8, 16]
    dt: [0.25, 0.1, 5e-2]
    times: [0.5N, N, steady]
    initial: empty
    observables: [density, current]

  # The rest follow paper.yaml, where the comments are. A sweep feeds the panels in its name.
  quick_5a:
    model: tasep
    N: 6
    alpha: 1
    beta: 1
    method: [svd, nmf-l1]
    chi: [1, 2, 3, 4, 5, 6]
    dt: 0.1
    merge: 3
    initial: steady
    times: 0
    observables: [l1_error, l2_error, negativity]

  quick_5b_5c:
    model: tasep
    N: 6
    alpha: 0.25
    beta: 0.75
    method: [svd, nmf-l1]
    chi: 3
    dt: 0.1
    merge: [3, 1]
    initial: uniform
    times: {start: 0, stop: 6, count: 61}
    observables: [l1_error, negativity]

  quick_6a_6b:
    model: tasep
    N: 8
    alpha: 0.3
    beta: 0.6
    method: [l2, exact]
    chi: [3, 16]
    dt: 1e-2
    times: [0.25, 0.5, 0.75, 1, 1.5, 2, 2.5, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 160]
    observables: [density, current, l1_error, normalised_l1_error, normalised_l2_error, random_error]

  quick_6c:
    model: tasep
    N: 8
    alpha: 0.3
    beta: 0.6
    method: [l2, exact]
    chi: [1, 2, 3, 4, 6, 8, 12, 16]
    dt: 1e-2
    times: N
    observables: [density, current, l1_error, normalised_l1_error, normalised_l2_error, random_error]

  quick_7a_7b:
    model: tasep
    N: 8
    alpha: 0.3
    beta: 0.6
    method: [l2, exact]
    chi: [1, 2, 3, 4, 6, 10]
    dt: [0.1, 0.05, 0.02]
    times: steady
    accelerate: false
    observables: [density, current, l1_error, normalised_l1_error, normalised_l2_error]

  quick_7c:
    model: tasep
    N: 12
    alpha: [0.3, 0.75]
    beta: [0.3, 0.6]
    method: exact
    times: steady
    observables: [spectrum]

  quick_7d:
    model:
      name: mirrored tasep
      states: [0, 1]
      reactions:
        - {from: 0, to: 1, rate: alpha, at: last}
        - {from: 0 1, to: 1 0, rate: 1}
        - {from: 1, to: 0, rate: beta, at: first}
    N: 8
    alpha: [0.3, 0.75]
    beta: [0.3, 0.6]
    method: exact
    times: steady
    observables: [spectrum]

  quick_8a:
    model: tasep
    N: 16
    alpha: 0.349
    beta: 0.537
    method: [l2, exact]
    chi: [1, 2, 3, 4, 7, 10]
    dt: 0.1
    times: steady
    accelerate: false
    observables: [density]

  quick_8a_coarse:
    model: tasep
    N: 16
    alpha: 0.349
    beta: 0.537
    method: damped
    chi: 12
    dt: 0.2
    times: steady
    observables: [density]

  quick_8b_8c: # Lambda with N and chi axes gives the lambda_fit report
    model: tasep
    N: [10, 20, 30, 40]
    alpha: 0.3
    beta: 0.6
    method: exact
    chi: {start: 1, stop: 12, count: 12}
    times: steady
    observables: [Lambda]

  quick_9a:
    model: tasep
    N: [8, 12, 16]
    alpha: 0.3
    beta: 0.6
    method: [l2, weighted]
    chi: [4, 8, 12, 16]
    dt: 0.1
    times: 10N
    observables: [density]

  quick_9b_9c:
    model: tasep
    N: [10, 20]
    alpha: 0.25
    beta: 0.25
    method: [l2, weighted]
    chi: [4, 8, 12, 24]
    dt: 0.1
    times: {start: 0, stop: 5N, count: 21}
    observables: [current, triple]
