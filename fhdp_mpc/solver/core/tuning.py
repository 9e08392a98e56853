"""Every number of the core that is a choice, with its reason.

Lengths are in scales (see `scales`), and costs are shares of the cost's size, so none has a unit.
"""

# What counts as small.

NEGLIGIBLE = 1e-9  # a share that rounding, magnified along a horizon, can account for
LEAST_COST_SHARE = 1e-5  # of the cost's scale: a cost that tends to 0 has no relative error
TIGHTEST_FEASIBILITY = 1e-7  # an interior point in doubles meets a constraint no more closely
FEASIBILITY_SHARE = 0.1  # of the tolerance, since a multiplier is seldom ten times the cost
CLEAR = 0.01  # an excess, a saving or a miss of this share is more than a rollout's error
BOTTOMLESS = 1e12  # a cost that has fallen by this many first scales is taken to fall for ever

# Scales and sample points.

SCALE_SLACK = 30.0  # a scale may be off by this factor with little harm
RESPONSE_STEPS = 10  # enough for a control to reach the end of a chain of integrators
REACH_SHARE = 0.1  # a plan uses about this share of what its controls could move a state by
MOST_SCALE_CHANGE = 4.0  # at once within a solve, or one stray iterate would feed on itself
PLAUSIBLE_LIMIT = 1e4  # with no other evidence, a control limit beyond this stands for none
DYNAMICS_RADIUS = 0.05  # V magnifies the smoothing of the dynamics, so their points lie this close
COST_RADIUS = 0.5  # nothing magnifies that of a cost or a constraint
UDP_SPREAD = 5e-4  # V rises by its square at UDP's points: midway between bias and rounding
COARSE_ROUNDING = 1e-12  # beyond it points lie so far apart that sending them through V biases
EDGE_MARGIN = 0.05  # slopes may be boundless at a domain's edge, so a solve first looks from here
SLOW_NARROWING = 0.9  # of widened points: any faster, and the plan is left behind at a kink

# Line search and regularisation.

SHORT_STEP = 0.1  # a model that holds for less of its step than this has failed
FIRST_REGULARISATION = 1.0  # the paper's; a step of one scale then costs half the cost's scale
LEAST_REGULARISATION = 1e-6  # about the noise of sampled curvature; any less becomes 0
RAISING = 4.0  # of β; twice the paper's, for half as many failed passes
FAST_LOWERING = 10.0  # of β, where the model has proved right; otherwise the paper's 2
TRUSTED_ERROR = 0.25  # of the expected reduction: the usual bar of trust-region methods

# Penalties on hard constraints.

EXACT_PENALTY = 1e3  # for one scale of excess: above the multipliers of a well-posed problem
PENALTY_GROWTH = 10.0  # the usual factor; a larger one overshoots the multipliers by more
RELAXED_PENALTY = 0.05  # the share of the cost that trimming an unavoidable excess is worth

# The interior point.

FULL_STEP_SETBACKS = 6  # passes that fail to halve the duality gap, before a warm start is given up
MOST_PASSES = 100  # twice what a cold start takes on a hard linear program
BOUNDARY_SHARE = 0.01  # no variable falls below this share of itself in a pass (Wächter, Biegler)
CENTRING = 0.05  # the least share of μ that a pass keeps, with no corrector to keep it central
FORCING = 0.1  # inexact Newton: a subproblem is solved to this share of its step's reduction
DUAL_REGULARISATION = 1e-8  # keeps a pass well conditioned; about the root of a double's rounding
COLD_SOFTNESS = 1e-3  # the same far from the optimum, where stiff gains would saturate a rollout

# Margins against noise.

RECOURSE = 0.05  # of a control's room: the rest serves the task, which a correction upsets
MOST_MARGINS = 0.6  # of the room between two limits: in less, a plan has to steer violently
MARGIN_TOLERANCE = 0.05  # a margin that is short by this share adds under half to a risk of 1%
MARGIN_ROUNDS = 3  # of planning again under new margins, which follow the plan only loosely

# Estimation. Errors count in their own standard deviations.

OUTLIER = 5.0  # Gaussian noise goes so far less than once in a million readings
PUSH = 4.0  # a false alarm costs only one step's learning, so a push is suspected sooner
SIGNIFICANT = 3.0  # the usual bar of control charts; feedback of noise moves a plant by about 1
CHANGE_STEPS = 3  # outliers in a row are a change, since a glitch may spoil two differences
FIRST_NOISE = 0.005  # in scales, until it is learnt: any more, and a wrong parameter passes for it
FORGETTING = 1e-5  # of the way back to its prior, for a variance: an estimate must not jitter
MOST_FORGETTING = 1e-3  # the same while its corrections keep to one side, which is drift
FAST_RATE = 0.1  # of the running means that must notice a drift or a motion within ten steps
SLOW_RATE = 0.04  # a running mean looks back on 25 steps, of which a push can spoil only a few
MISMATCH = 0.5  # five deviations of that mean under the worst noise

# Multistart.

RANKING_PENALTY = 10.0  # between plans, an excess of one scale outweighs any likely saving
LOST_EXCESS = 0.5  # noise causes less, so a plan that foresees this much is of the wrong kind
SURPRISE = 0.15  # of the cost's recent peak: a rise that a better optimum may lie behind
SURPRISE_RISES = 12.0  # times the usual rise, since noise that is always there is no surprise
MEMORY = 0.98  # of those two statistics for each step: about a horizon of steps
LONGEST_WAIT = 32  # steps between restarts while a plan falls short; the wait grows fourfold
PATIENCE = 10  # iterations, within which Newton's method settles on a smooth problem

# Sampling.

WIDEST_NOISE = 2.0  # of half a control's range, so that some samples go from limit to limit
NARROWEST_NOISE = 0.02  # of that: no one width both finds a swing-up and holds it
LATE_SHARE = 0.3  # of the samples, which keep the plan's start and refine the rest
FIT_MEMORY = 0.75  # so a fit of slopes draws on the four iterations of an agent's step
RIDGE = 1e-3  # of each variance in that fit, since feedback makes controls and states collinear
WARMTH = 0.3  # MPPI's λ over the spread of its best costs, so that the last of those weighs 4%
NARROWING = 0.7  # of the noise after a round with no gain: near an evolution strategy's 0.82
MOMENTUM = 0.1  # iCEM's share of the last deviation, lest a few elites collapse it
LONGEST_STEP = 1.25  # of EnsembleDP's Newton step, which its damping has shortened
