"""All that the compiled core reads and writes, and the commands that it takes.

There are n states, s controls and N stages; a point is z = (x, u), of size m. Rows of matrices
are padded to whole blocks of lanes. The padding may hold anything, and never reaches a result.
"""

from fhdp_mpc.solver.records import Cube, Fixed, Indices, Matrix, Record, Vector, record

# Commands. Each takes one integer.
FOLLOW = 0  # drop that many stages of the plan (0 or 1), and follow the rest from `start`
ITERATE = 1  # one backward pass and one line search
BACKWARD = 2  # one backward pass at the present regularisation
TRY_STEPS = 3  # roll out that many of `step_lengths`
TRY_RANDOM = 4  # roll out that many random plans
ADOPT = 5  # make that trial the plan
STEP = 6  # FOLLOW 1, then ITERATE up to that many times

STEP_LENGTH_COUNT = 11
TRIAL_COUNT = 32
MOST_STEP_ITERATIONS = 63

# What a command returns.
RUNNING = 0
CONVERGED = 1
STALLED = 2
NOT_FINITE = 3
INDEFINITE = 4
NO_INVERSE = 5
BAD_START = 6

# How a function is expanded about the plan.
ABSENT = 0
QUADRATIC = 1  # a QuadraticCost, in closed form
TAYLOR = 2  # by the `derivatives` kernel
SIGMA_FIT = 3  # by a sigma-point rule
SIGMA_SLOPE = 4  # its Jacobian alone, from points on the axes
UNSCENTED = 5  # UDP


@record
class Function(Record):
    """A user's function: its kernels (see `compiler.seam`) and sigma points (see `stencils`)."""

    expansion: Fixed
    size: Fixed
    values: Fixed
    derivatives: Fixed
    sigma: Fixed

    point_count: Fixed
    offsets: Matrix
    first_axis_block: Fixed
    axis_steps: Vector
    row_starts: Indices
    row_blocks: Indices
    row_weights: Vector
    entry_count: Fixed
    entry_rows: Indices
    entry_columns: Indices
    skips_pairs: Fixed
    skipped_pairs: Matrix
    is_linear: Vector


@record
class Workspace(Record):
    # The problem.
    state_size: Fixed
    control_size: Fixed
    horizon: Fixed
    dynamics: Function
    backward_dynamics: Function
    cost: Function
    terminal_cost: Function
    constraints: Function
    stage_weight: Matrix  # blockdiag(W, R)
    terminal_weight: Matrix
    goal_weight: Matrix  # measures the distance to the goal
    weight_is_diagonal: Fixed
    angle_count: Fixed
    angles: Indices
    control_low: Vector
    control_high: Vector
    bound_count: Fixed  # bound j asks that bound_signs[j] · (x[bound_states[j]] − bounds[j]) ≤ 0
    bound_states: Indices
    bound_signs: Vector
    bounds: Vector
    parameters: Matrix  # one row per step; a QuadraticCost's goals come first
    last_row: Fixed
    clock: int

    # Settings.
    tolerance: float
    constraint_tolerance: float
    negligible_cost: float  # tolerances are relative to the cost, or to this if it is larger
    spread: float  # UDP's h
    sigma_scale: float  # the present sigma points over those that the fit weights assume
    is_blurred: Fixed  # the covariance has yet to reach its floor
    is_hurried: Fixed  # there is a deadline, or a budget of one iteration
    search_batch: Fixed  # how many step lengths a line search tries at once
    step_lengths: Vector
    batch_lengths: Vector

    # The plan.
    start: Vector
    plan: Matrix  # (N + 1) × m
    gains: Cube  # N × s × n
    feedforward: Matrix  # N × s
    excess: Matrix  # g at each stage
    multipliers: Matrix  # of g, then of the state bounds
    penalty: float
    first_penalty: float  # 0 until the first solve chooses it
    plan_cost: float
    merit: float  # the cost, plus the augmented Lagrangian's terms
    regularisation: float
    drops_curvature: int  # this pass is Gauss–Newton in the dynamics and the constraints
    predicted_gain: float
    step_length: float  # of the last accepted step
    is_damped: int  # the regularisation outweighed the curvature somewhere
    rejections: int
    iterations: int
    history: Vector  # the cost before those iterations, and after each
    start_miss: float  # squared distances from the goal, of the first state and the last
    end_miss: float

    # Trial rollouts, as [block][stage][entry and lane].
    trials: Cube
    trial_excess: Cube
    trial_costs: Vector
    trial_merits: Vector
    first_plan: int  # the number of the first random plan
    random_low: Vector
    random_high: Vector

    # One stage of the backward pass.
    value_gradient: Vector
    value_hessian: Matrix
    gradient: Vector  # of Q
    hessian: Matrix
    jacobian: Matrix
    output_weights: Vector
    output_curvature: Vector
    clamps: Vector  # −1 at the lower limit, 1 at the upper, 0 where a control is free
    control_step: Vector

    # Constants and scratch space.
    identity: Matrix
    zeros: Vector
    errors: Vector
    product: Matrix
    square: Matrix
    system: Matrix
    root: Matrix
    points: Matrix
    images: Matrix
    changes: Vector
    scores: Vector
    cloud: Matrix
