"""All that the compiled core reads and writes, as records with one job each.

There are n states, s controls and N stages. A point is z = (x, u), of size m. Its *slots* are z,
then the outputs of the stage's constraint function, then those of the last stage's. Every limit
is one *side* of a bound on a slot.

Numbers are in the user's units; `Scales` says how large each is. The rows of matrices are padded
to whole blocks of lanes.
"""

from fhdp_mpc.solver.records import Cube, Fixed, Indices, Matrix, Record, Vector, record

# Commands. Each takes one integer. The last three lay the optimiser open to study.
STEP = 0  # a whole control step
UPDATE_TABLES = 1  # to the present step
RESET = 2  # to the start of an episode
FINISH = 3  # after a lone solve: close any gaps
LINEARISE = 4  # the plan, for its deviations
ELAPSE = 5  # take note of `Episode.elapsed`
ESTIMATE_AFRESH = 6  # from the values in the table
BEGIN = 7  # make a first plan of the guess
BACKWARD = 8  # one backward pass at the present regularisation
OPTIMISE = 9  # iterate until the plan has had that many iterations

# Sizes of arrays.
STEP_LENGTH_COUNT = 11
TRIAL_COUNT = 32
REFINED_COUNT = 3  # of a multistart's candidates
RESTING_ROUNDS = 40  # of a search for a steady state
SURVEY_ROWS = 8
BEAM_WIDTH = 8

# The places of `Levels.sequences`. The beam follows the two others that it competes with.
SETTLED, CHOSEN, CHILD, ROUNDED, CARRIED, BEAM = range(6)
OFFSPRING = BEAM + BEAM_WIDTH
SEQUENCE_COUNT = OFFSPRING + BEAM_WIDTH

MOST_ELAPSED = 10_000  # steps, each of which the filter has to predict

# Outcomes.
RUNNING = 0  # from a step: the iterations are spent
CONVERGED = 1
STALLED = 2
LATE = 3
INFEASIBLE = 4
UNBOUNDED = 5
NOT_FINITE = 6
INDEFINITE = 7
BLOCKED = 8  # a step has met a limit that its model left out
NO_INVERSE = 9
BAD_START = 10
ABORTED = 11

# How a function is expanded about the plan.
ABSENT = 0
TAYLOR = 1  # by its `derivatives` kernel
SAMPLED = 2  # from its values on a stencil

# The ways in which a backward pass takes the value function V through the dynamics f.
CONVEX = 0  # with no curvature but the positive part of the cost's
GAUSS_NEWTON = 1  # with the cost's
LINEAR_DYNAMICS = 2  # and the constraints'
CHAIN_RULE = 3  # and the dynamics': DDP
SIGMA_POINTS = 4  # SPDP
UNSCENTED = 5  # UDP
ENSEMBLE = 6  # EnsembleDP

# What a sampling method makes of its trials.
PATH_INTEGRAL = 0  # MPPI
CROSS_ENTROPY = 1
NEWTON = 2  # EnsembleDP
NOISE_BLOCKS = 16
MOST_KEPT = 8

# Why the core calls `Options.hook`.
ITERATED = 0
ESTIMATED = 1
MISSED_SETPOINT = 2

# How the search for a steady state ended.
REACHED, OUT_OF_REACH, NO_EQUILIBRIUM = range(3)

# The words of a track in a `Table`.
COLUMN, WIDTH, START, LENGTH, ORIGIN, TRACK_SIZE = range(6)


@record
class Function(Record):
    """A function's kernels (see `compiler.seam`) and sample points (see `stencils`)."""

    number: Fixed  # names it in a fault
    expansion: Fixed
    size: Fixed
    values: Fixed
    derivatives: Fixed
    sigma: Fixed
    flat: Fixed  # one of those two without curvature, where that is worth a kernel of its own
    jacobians: Fixed  # a kernel for the slopes at a block of points, or 0
    slopes: Matrix  # its result

    point_count: Fixed
    unit_offsets: Matrix
    radii: Vector  # how far they reach along each axis
    is_scaled: Fixed  # they count in scales, not in the user's units
    shrinks: Fixed  # with SPDP's covariance
    widths: Vector  # offsets = widths · unit_offsets
    inverse_widths: Vector
    offsets: Matrix

    has_axes: Fixed  # from this block on, a pair of points lies along each axis
    first_axis_block: Fixed
    axis_factors: Vector  # one over the distance between each pair
    first_nonlinear: Fixed  # the slopes by any input outside this span are constant
    nonlinear_end: Fixed
    keeps_changes: Fixed  # so one stage's samples along those axes serve a whole pass
    has_kept_changes: int
    kept_changes: Vector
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
class Table(Record):
    """Numbers by step. Row r holds `Model.starts[r]` steps from now, and the last row from then on.

    A track fills some columns from a sequence in `samples`, whose first entry holds at its
    ORIGIN. A table whose rows would all be the same has one.
    """

    rows: Matrix
    last_row: Fixed
    track_count: Fixed
    tracks: Indices
    samples: Vector
    chain: Matrix  # with scenarios, a row for each stage


@record
class Constraints(Record):
    """The sides that may be finite: side i asks that signs[i] · (slot − limit) ≤ 0."""

    count: Fixed
    watched: Fixed  # this many come first; the rest are control limits, which a rollout clips to
    reads_outputs: Fixed
    slots: Indices
    columns: Indices  # in the table of limits, and among a stage's multipliers
    signs: Vector
    first_stages: Indices
    last_stages: Indices
    linear: Vector  # by slot: an excess e costs linear · e + ½ quadratic · e²; inf where hard
    quadratic: Vector


@record
class Model(Record):
    """The canonical program: see `lowering.program`."""

    state_size: Fixed
    control_size: Fixed
    point_size: Fixed
    slot_count: Fixed
    slot_stride: Fixed  # `slot_count`, padded
    observed_size: Fixed  # the user's states; the rest start where `Episode.start` has them
    horizon: Fixed
    has_scenarios: Fixed
    period: Fixed  # the stages of one scenario, with its last state
    delay: Fixed  # the least of any control; stage k reads row delay + k of a table
    lags: Indices  # by how much each control's is longer
    most_lag: Fixed
    has_pins: Fixed  # see `core.mpc.pins`
    starts: Vector  # by row: in steps from now
    factors: Vector  # of the cost
    has_factors: Fixed
    shifted_stages: Fixed  # these move up with each step; the later ones are too long to
    has_clock: Fixed  # it writes each row's time to this column of the parameters
    time_column: Fixed
    dt: float

    dynamics: Function
    backward_dynamics: Function
    cost: Function
    terminal_cost: Function
    outputs: Function
    terminal_outputs: Function
    goal_rule: Function  # these two work out parameters from the others
    control_goal_rule: Function
    guess_rule: Function  # the first guess of the controls, from the start
    setpoint_rule: Function  # how far a state misses the setpoint of a steady state
    measurement: Function
    value_expansion: Fixed
    has_own_points: Fixed  # the user has said how far apart they lie
    is_sampled: Fixed  # some function is
    is_linear: Fixed  # the dynamics and the constraints are

    parameters: Table
    weights: Table  # of a stage and of the last state, each a padded square
    limits: Table  # each slot's low limit, then each slot's high one
    constraints: Constraints
    has_margins: Fixed
    margins: Matrix  # by stage, how far inside each limit a plan keeps
    has_weights: Fixed
    weight_is_diagonal: Fixed
    has_goal: Fixed
    has_setpoint: Fixed
    goal_columns: Indices  # where each entry of z has its goal among the parameters
    angle_count: Fixed
    angles: Indices
    quaternion_count: Fixed
    quaternions: Indices  # where each starts
    memory_size: Fixed  # for j below it, state observed_size + j is the last control j, and
    move_slot: Fixed  # slot move_slot + j is the move from it, which a rollout clips too


@record
class Options(Record):
    max_iterations: Fixed
    first_iterations: Fixed
    repeats: Fixed  # after a step, this many more give the same control
    history_size: Fixed  # later iterations overwrite the last entry
    tolerance: float
    first_tolerance: float
    time_budget: float  # 0 for none
    first_time_budget: float
    gauss_newton_iterations: Fixed  # a cold solve does without the dynamics' curvature for so long
    follows_paper: Fixed  # β is only ever halved or doubled, and no curvature is dropped
    search_batch: Fixed  # how many step lengths a line search tries at once
    spread: float  # UDP's h, or 0 to take it from the scale of the cost
    narrowing: float  # multiplies SPDP's standard deviations after each iteration,
    least_width: float  # down to this share of the first
    widest: float  # at a kink they widen to this multiple of the first, unless it is 0
    hook: Fixed  # a kernel that is told of ITERATED and the other events
    reports_iterations: Fixed  # all of them; otherwise only often enough for Ctrl-C
    reports_estimates: Fixed
    signals: Vector  # from black boxes: see `compiler.black_box.Mailbox`
    clock: Fixed  # a C function of these two arguments, which fills `clock_words`
    clock_arguments: Indices
    clock_words: Indices
    clock_units: Vector


@record
class Scales(Record):
    """How large things are, as `core.scales` measures them."""

    is_measured: int
    slots: Vector
    damping: Vector  # the regularisation of each control, for β = 1
    cost: float
    least_cost: float  # the smallest that a reset or a jump has led to
    cost_floor: float
    cost_noise: float  # what the rounding of the plan's points adds to its cost
    measured_size: float  # of the plan's cost, at the last measurement
    precision: float  # that black boxes had shown then
    rounding: float  # the model's, in scales
    width: float  # of SPDP's points, as a share of the first


@record
class Plan(Record):
    points: Matrix  # (N + 1) × slots
    gains: Cube  # N × s × n
    gaps: Matrix  # f(z_k) − x_{k+1}
    costates: Matrix  # the multipliers of the dynamics, while the plan is constrained
    multipliers: Matrix  # laid out as the limits are
    history: Vector  # the cost before the last iterations, and after each
    has_gaps: int
    has_curvature: int  # the stored `Curvature` was taken along this plan
    is_constrained: int  # a constraint is near, so iterations solve the whole subproblem
    is_clear: int  # none was active in the last one
    cost: float
    soft_cost: float  # the part of `cost` that soft constraints cause
    violation: float  # the largest excess over a hard limit, in scales
    total_violation: float
    last_violated: int  # the last stage with one beyond the tolerance, or −1
    regularisation: float  # β
    penalty: float  # the least that the next subproblem's may be
    was_infeasible: int  # the last step ended with an elastic slack active
    barrier: float  # the last subproblem's μ, or 0 before the first
    foreseen_excess: float  # its largest, in scales
    iterations: int
    outcome: int


@record
class Search(Record):
    """The terms of the present solve, and the direction of its present iteration."""

    tolerance: float
    deadline: float  # 0 for none
    is_cold: int
    has_jumped: int  # the start is more than a scale from where the last plan had it
    renews_scales: int  # as the first plan of an episode does
    avoids_bias: int  # of the method's own way and of an inexact subproblem
    rejections: int  # iterations in a row that found no step
    short_steps: int  # since the model last proved right
    widened_cost: float  # the plan's, when its points were last widened
    iteration_seconds: float
    reported_at: float  # 0 until the step's first iteration has ended

    way: int
    passes: int
    is_regularised: int  # by more than convexity needs
    is_indefinite: int  # the model was, as first expanded
    closes_gaps: int
    lacks_slopes: int
    feedforward: Matrix  # N × s
    clamps: Matrix  # as `Stage.clamps`, for each stage
    multiplier_gains: Cube  # the slopes by the state of a clamped control's multiplier
    reducible_cost: float
    negligible: float
    expected_reduction: float
    duality_gap: float  # what else the model may have to give
    actual_reduction: float
    step_length: float


@record
class Trials(Record):
    """Rollouts, with one in each lane."""

    points: Cube  # [block][stage][slot and lane]
    lengths: Vector
    costs: Vector  # inf where the rollout is not finite
    penalties: Vector


@record
class Sampler(Record):
    """A sampling method's settings, and its space within an iteration: see `core.sampling`."""

    count: Fixed  # of trials; 0 for a method that does not sample
    update: Fixed
    round_length: Fixed
    ranked_count: Fixed
    elite_count: Fixed  # that iCEM keeps, or that EnsembleDP expands about
    noise: Vector  # by control; 0 to take it from the control's scale
    taper: float  # each block of trials has this share of the last one's noise
    late_share: float  # of the blocks, whose noise starts at a random stage
    pool: Matrix
    impatience: float  # the share of the last stage's cost that ranking leaves out
    temperature: float  # or 0, to take it from the spread of the ranked merits
    damping: float  # or 0, to take it from that spread and `caution`
    caution: float
    memory: float  # the share of the moments that an iteration leaves

    early_costs: Vector  # by trial, the sum over stages of the cost so far
    order: Indices
    merits: Vector
    weights: Vector
    centre: Matrix  # laid out as a plan's points
    departures: Matrix


@record
class Proposal(Record):
    """What a sampling method draws from, by stage and control."""

    time: int
    width: float  # multiplies the deviations
    gain: float  # of the present round
    mean: Matrix  # an offset from the plan's law
    step: Matrix  # EnsembleDP's last feedforward
    deviations: Matrix
    kept_count: int
    kept: Cube  # the controls of iCEM's elites
    moments: Cube  # see `core.expansions.ensemble`


@record
class Stage(Record):
    """One stage of a backward pass."""

    value_gradient: Vector
    value_hessian: Matrix
    gradient: Vector  # of Q
    hessian: Matrix
    jacobian: Matrix
    centre: Vector  # of the expansion
    reach: Vector  # of the samples about it
    margin: Vector  # that it keeps from an edge
    first_kept: int  # from this stage on, `Subproblem.jacobians` has the plan's slopes
    is_at_edge: int  # of the model's domain
    placed_width: float  # the samples were placed for this `Scales.width`; 0 to place them anew
    weights: Vector  # of the outputs in the Lagrangian
    lows: Vector  # of the control's step
    highs: Vector
    clamps: Vector  # −1 at the lower limit, 1 at the upper, 0 where a control is free
    control_step: Vector


@record
class Curvature(Record):
    """The dynamics' curvature by stage, where it is reused: see `core.expansions.curvature`."""

    period: Fixed  # one stage in this many is renewed in a pass; 0 for no reuse
    stages: Cube


@record
class Subproblem(Record):
    """The plan's quadratic model by stage, and its solution."""

    gradients: Matrix
    hessians: Cube
    jacobians: Cube
    output_jacobians: Cube
    further_slopes: Matrix
    steps: Matrix  # δz
    costates: Matrix
    slope: float  # of the cost along them
    penalty: float  # of one scale of excess over a hard limit
    quadratic_penalty: float  # not 0 while it is relaxed
    softness: float  # δ, for a slot of size 1


@record
class Inequalities(Record):
    """Each finite side at each of its stages: see `core.qp.interior`."""

    count: int
    stage_starts: Indices
    slots: Indices
    columns: Indices
    signs: Vector
    limits: Vector
    sizes: Vector
    floors: Vector  # the range of the multiplier
    ceilings: Vector
    quadratics: Vector
    values: Vector  # c at the plan
    moved: Vector  # c after the subproblem's step
    slacks: Vector  # s
    duals: Vector  # λ, counted from its floor
    elastics: Vector  # t
    elastic_duals: Vector  # ν
    hessians: Vector  # of the barrier
    gradients: Vector
    next_slacks: Vector
    next_duals: Vector
    next_elastics: Vector
    next_elastic_duals: Vector
    barrier: float  # μ
    infeasibility: float  # the largest excess, in scales, that no elastic slack accounts for
    penalty_cost: float
    stiffness: float  # the merit's ρ, for a slot of size 1


@record
class Scratch(Record):
    """Two constants, and space that holds nothing from one function to the next."""

    identity: Matrix
    zeros: Vector
    vector: Vector
    errors: Vector
    goal: Vector
    product: Matrix
    square: Matrix
    system: Matrix
    root: Matrix
    points: Matrix
    images: Matrix
    changes: Vector
    scores: Vector
    cloud: Matrix
    survey: Matrix


@record
class Episode(Record):
    observation: Vector
    control: Vector  # the step's answer
    start: Vector  # of the plan
    last_point: Vector  # the last observed state, and the control that acted on it
    pending: Matrix  # controls that have yet to act
    own_limits: Cube  # by stage, the controls' low and high limits, while some are pinned
    is_pinned: int
    time: int
    elapsed: float  # the steps that the last one really took,
    skipped: int  # for which `time` has gone on by this many more than one,
    remainder: float  # and the part of a step that it has yet to
    has_acted: int  # on the first stage of the plan
    repeats_left: int
    has_plan: int  # rather than a guess
    knows_last_control: int
    guesses_controls: int
    guesses_states: int
    rules_are_stale: int
    iterations: int  # of the last step, those of restarts included
    fault_function: int  # what last gave NaN or inf: a `Function.number`, or 0
    fault_stage: int
    fault_entry: int
    fault_is_near: int  # beside the plan or in a derivative, rather than on it


@record
class Multistart(Record):
    count: Fixed  # how many candidates a restart rolls out
    seed: Fixed
    next_plan: int  # the number of the next random plan: all the state that the generator has
    wait: int  # steps that may yet fall short before the next restart
    interval: int  # the wait that follows a restart
    total: int
    is_urgent: int  # one is due, however good the plan looks
    is_deferred: int  # one was due, but the time budget left no room for it
    steps_lost: int  # in a row
    last_cost: float
    peak_cost: float
    peak_miss: float
    miss_to_beat: float  # by the end of a plan that is on its way to the goal
    usual_rise: float
    has_goal: int
    goal: Vector  # for a cost function, its cheapest equilibrium
    random_low: Vector
    random_high: Vector
    shortlist: Indices
    merits: Vector


@record
class Levels(Record):
    """The controls that take only some values: see `core.mpc.levels`."""

    count: Fixed
    width: Fixed  # of the beam
    controls: Indices
    dwells: Indices
    value_starts: Indices  # of each one's levels
    values: Vector
    held: Vector  # the level that acted last,
    waits: Indices  # and the steps for which it must yet
    sequences: Cube  # see `core.mpc.sequences`
    has_chosen: int  # at the last step, which has also left a relaxed plan
    was_late: int
    was_misled: int  # in this episode, a sequence has cost less than the relaxed plan
    merits: Vector  # of the beam
    next_merits: Vector
    choices: Indices  # that those belong to
    tried: Indices  # each trial's choice


@record
class Sensors(Record):
    """What the filter reads. Without an observer that is `Episode.observation`, with no noise."""

    is_observer: Fixed
    count: Fixed
    reading: Vector  # an observer's input to the step, with NaN where there is none
    noise: Vector  # variances
    noise_root: Matrix  # upper triangular, of their covariance
    process_covariance: Matrix
    periods: Vector  # 0 for what is no angle
    state_periods: Vector
    is_odd: Matrix  # by quaternion and reading: 1 where it changes its sign with that
    held_count: Fixed
    held_columns: Indices  # the parameters that may be set between a step and its prediction


@record
class Filter(Record):
    """The estimate w: parameters, some by their logarithms, and then the state."""

    size: Fixed  # of the parameters
    columns: Indices
    is_positive: Vector  # and so held by its logarithm
    widest_logarithm: Vector  # the widest prior, over the value, at which it is; 0 for an offset
    recent_state: Vector  # the estimate, smoothed
    last_errors: Vector  # of the last transition, by state
    echoes: Vector  # the mean correlation of each with the one before
    spreads: Matrix  # a and b of each prior deviation, a + b · |value|
    prior: Vector
    trends: Vector  # each one's recent corrections, in their own deviations
    mean: Vector
    covariance: Matrix
    noise: Vector  # the variance of a transition, by state; if it is learnt, 0 at first
    updates: int
    outliers: int  # pushes in a row
    outlier_runs: Indices  # outliers in a row, by reading
    has_transition: int  # that is yet to be predicted
    awaits_reading: int
    held_count: int
    held_values: Vector


@record
class FilterScratch(Record):
    root: Matrix  # L
    factor: Matrix  # G
    row_count: int
    share: float  # of a step, by which the dynamics move the points
    reaches: Vector  # by sample
    points: Matrix
    images: Matrix
    values: Matrix
    expected: Vector
    errors: Vector
    shares: Vector  # a column of G
    gains: Vector
    change: Vector
    inflation: Vector  # of the variances, after a change
    is_excited: Vector  # by parameter


@record
class Risk(Record):
    """What margins are worked out from, and the space for that: see `core.mpc.margins`."""

    quantile: float  # a limit lies this many deviations away
    widening: float  # and by this share more, where noise piles up
    noise: Matrix  # the covariance of a transition
    has_given_way: int  # in this step, two margins left no room between their limits
    linearised: Indices  # by stage: 1 once it is, or −1 if it has no slopes
    parameter_slopes: Cube  # by stage and estimate: of the next state and of the outputs
    slopes: Vector  # of a limit's slot, by z at an earlier stage
    joint: Vector  # and by the filter's w
    product: Vector
    recourses: Matrix  # by how many stages earlier, and by control
    reaches: Vector  # these three are by control
    responses: Vector
    ramps: Vector
    near: Indices  # the sides near the plan at one stage,
    wanted: Vector  # their margins,
    least: Vector  # and the parts of those for the last noise


@record
class Scenarios(Record):
    count: Fixed
    first_flag: Fixed  # among the parameters
    values: Matrix  # of the parameters, by scenario, with NaN for those that it leaves
    unlimited: Matrix  # by a scenario's stage and slot, whether no limit holds there


@record
class Monitor(Record):
    """Sets each reading beside its prediction: see `core.mpc.prediction`."""

    count: Fixed
    predicted: Vector  # the next state, and the control that was taken to act
    error: Vector
    last_reading: Vector
    change: Vector  # that was predicted for it
    effect: Vector  # of the last control on it
    mismatch: Vector
    shortfall: Vector
    is_mismatched: int


@record
class Equilibrium(Record):
    """The state of a `SteadyState` goal."""

    anchor: Vector  # the last z that met its setpoint
    sizes: Vector  # until the scales are measured; 0 for the entries that are not the user's
    outcome: int


@record
class EquilibriumScratch(Record):
    start: Vector
    point: Vector
    trial: Vector
    lows: Vector
    highs: Vector
    sizes: Vector
    offsets: Vector
    points: Matrix
    images: Matrix
    values: Matrix
    residuals: Vector
    weights: Vector
    slopes: Matrix


@record
class Arena(Record):
    model: Model
    options: Options
    scales: Scales
    plan: Plan
    best: Plan  # these two hold plans during a restart
    regulator: Plan
    relaxed: Plan  # with no regard to levels; the next step starts from it
    levels: Levels
    search: Search
    trials: Trials
    sampler: Sampler
    proposal: Proposal
    stage: Stage
    curvature: Curvature
    subproblem: Subproblem
    inequalities: Inequalities
    scratch: Scratch
    episode: Episode
    multistart: Multistart
    sensors: Sensors
    filter: Filter
    filter_scratch: FilterScratch
    risk: Risk
    scenarios: Scenarios
    monitor: Monitor
    equilibrium: Equilibrium
    equilibrium_scratch: EquilibriumScratch
