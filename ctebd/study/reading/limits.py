"""The largest input that is accepted. docs/study.md lists these."""

FILE_BYTES = 4 * 2**20
NESTING = 16
VALUES = 500_000  # in one study, with its aliases written out
SWEEPS = 1000
POINTS = 200_000  # in one study
POINT_SITES = 500_000_000  # N, summed over the points of a sweep
AXES = 20
TIMES = 100_000
SITES = 100_000
EDGES = 200_000  # two for each site of the largest lattice
CHI = 10_000
STATES = 16
SPAN = 4  # sites of a reaction
FOOTPRINT = 1000
REACTIONS = 1000
PATTERNS = 1000
TILT = 100.0  # times the largest count
STEPS = 1e12
EVENTS = 1e12  # of a trajectory, if every reaction could always happen
STORE_BYTES = 8 * 10**9
POINT_BYTES = 256 * 10**9
DERIVATIVE_BYTES = 2 * 10**9  # of one point
UNKNOWNS = 4000  # of a fit
JACOBIAN = 50_000_000  # entries
NARROWEST_PRIOR = 1e-6
