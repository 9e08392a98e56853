"""The records that Python shares with this package."""

from fhdp_mpc.solver.arena import Arena
from fhdp_mpc.solver.records import Cube, Fixed, Indices, Matrix, Record, Vector, record

FILTER, SMOOTH = range(2)  # commands for a log
SOLVE, REFINE, PULL_BACK = range(3)  # and for a batch


@record
class Log(Record):
    """Logs laid end to end, with a row for each step, and a Kalman filter's pass over them."""

    length: Fixed
    state_size: Fixed
    reading_size: Fixed
    control_size: Fixed
    first_control: Fixed  # in a point
    dynamics: Fixed
    measurement: Fixed  # 0 where the state itself is read
    parameters: Matrix  # by time
    last_row: Fixed
    times: Indices  # 0 where a log starts
    controls: Matrix
    readings: Matrix
    starts: Matrix  # by log
    state_periods: Vector
    reading_periods: Vector
    start_covariance: Matrix
    process_covariance: Matrix
    reading_covariance: Matrix
    is_correlated: Fixed
    least_step: float  # of a difference, relative to the state
    gate: float  # a squared innovation beyond it is an outlier; 0 keeps the marks as they are

    outliers: Matrix
    innovations: Matrix
    variances: Matrix
    states: Matrix  # as predicted, or smoothed
    covariances: Cube  # these four have a row for each step only while smoothing
    transitions: Cube  # transposed
    slopes: Cube
    gains: Cube

    runs: Indices  # of outliers, by reading
    mean: Vector
    covariance: Matrix
    steps: Vector
    shift: Vector
    expected: Vector
    columns: Matrix  # the readings' Jacobian, transposed
    noise: Matrix  # what is left of the readings' covariance, given those that were taken
    product: Matrix
    square: Matrix
    points: Matrix
    images: Matrix


@record
class Pullback(Record):
    """A function's slopes by the parameters: see `compiler.pullback`."""

    kernel: Fixed
    size: Fixed  # of the function
    count: Fixed
    columns: Indices
    lefts: Indices
    rights: Indices


@record
class Batch(Record):
    """Problems that differ in their starts and tables, and one thread's space for them.

    Arrays have a row for each problem, but for a table that all share.
    """

    arena: Arena  # of the method
    exact: Arena  # with exact derivatives; it may be the same
    count: Fixed
    next_row: Indices  # that no thread has taken yet
    smoothing: float

    parameters: Matrix
    weights: Matrix
    limits: Matrix
    last_tables: Indices  # the last row of each of those three
    starts: Matrix  # x, and then the last control if that is known
    knows_last_control: Fixed
    has_guesses: Fixed
    guesses: Cube

    points: Cube  # as in a `Plan`
    multipliers: Cube
    costates: Cube
    elastics: Cube  # laid out as the multipliers
    scales: Matrix  # of each slot and then of the cost
    costs: Vector
    converged: Indices  # −1 for a row that is to be left out

    point_slopes: Cube  # of a loss
    cost_slopes: Vector
    start_slopes: Matrix
    parameter_slopes: Cube  # by row of the table
    weight_slopes: Cube
    limit_slopes: Cube
    wants_weights: Fixed

    dynamics: Pullback
    cost: Pullback
    terminal_cost: Pullback
    outputs: Pullback
    terminal_outputs: Pullback
    goal_rule: Pullback
    control_goal_rule: Pullback

    own_elastics: Matrix  # of the plan in `exact`
    adjoint: Matrix  # δz
    adjoint_multipliers: Matrix  # by slot
    right_side: Matrix
    inputs: Vector
    images: Vector
