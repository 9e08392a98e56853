"""Where a plan should come to rest: a QuadraticCost's goal, or a cost's cheapest equilibrium."""

from fhdp_mpc.compiler.seam import LANES
from fhdp_mpc.solver.arena import RESTING_ROUNDS, Arena
from fhdp_mpc.solver.core.algebra import add_scaled, copy, fill, solve_definite
from fhdp_mpc.solver.core.costs import add_costs
from fhdp_mpc.solver.core.expansions.functions import expand_cost, linearise
from fhdp_mpc.solver.core.expansions.placement import choose_centre, place_samples
from fhdp_mpc.solver.core.native import call_kernel, lanes, native
from fhdp_mpc.solver.core.stage import highs_at, lows_at, parameters_at, write_goal
from fhdp_mpc.solver.core.tolerances import least_cost
from fhdp_mpc.solver.records import Vector

# In scales: a search has arrived once its steps are this short and its point drifts this little.
_SHORT_STEP = 1e-4
_LITTLE_DRIFT = 1e-2


@native
def _resting_costs(arena: Arena, k: int, count: int) -> Vector:
    """Of staying at the first `points` for a whole plan, under stage k's parameters."""
    point, costs = arena.scratch.points[0], arena.scratch.vector
    fill(costs, 0.0, LANES)
    add_costs(arena, k, False, point, 0, count, costs)
    lanes(costs)[0] *= arena.model.horizon
    add_costs(arena, k, True, point, 0, count, costs)
    return costs


@native
def miss(arena: Arena, k: int) -> float:
    """How much dearer it is to rest at the plan's state k than at the goal."""
    model, point, goal = arena.model, arena.scratch.points[0], arena.restarts.goal
    if model.has_goal:
        write_goal(model, k, goal)
    for i in range(model.point_size):
        lanes(point)[i] = goal[i]
    for i in range(model.observed_size):
        point[LANES * i] = arena.plan.points[k, i]
    costs = _resting_costs(arena, k, 2)
    return costs[0] - costs[1]


@native
def _merit(arena: Arena, candidate: Vector, drift: Vector) -> float:
    """The cost of resting there, plus a price on its `drift` f(z) − x, which this fills in."""
    model, point, image = arena.model, arena.scratch.points[0], arena.scratch.images[0]
    for i in range(model.point_size):
        lanes(point)[i] = candidate[i]
    call_kernel(model.dynamics.values, (parameters_at(model, 0), point, 0, image, 0, 1))
    merit = _resting_costs(arena, 0, 1)[0]
    for i in range(model.state_size):
        drift[i] = image[LANES * i] - candidate[i]
        merit += 0.5 * arena.scales.cost * (drift[i] / arena.scales.slots[i]) ** 2
    return merit


@native
def _newton_step(arena: Arena, drift: Vector, damping: float) -> bool:
    """Levenberg and Marquardt's, from the plan's first point. It is minus column m of `system`."""
    model, stage, system, sizes = arena.model, arena.stage, arena.scratch.system, arena.scales.slots
    m, points = model.point_size, arena.plan.points
    choose_centre(arena, 0)
    expand_cost(arena, model.horizon)
    for i in range(m):
        copy(system[i], stage.hessian[i], m)
        system[i, i] += damping * arena.scales.cost / sizes[i] ** 2
    copy(stage.forces, stage.gradient, m)
    expand_cost(arena, 0)
    add_scaled(stage.forces, model.horizon, stage.gradient, m)
    for i in range(m):
        add_scaled(system[i], model.horizon, stage.hessian[i], m)
    linearise(arena, model.dynamics, 0, points[0], arena.scratch.zeros, stage.jacobian)
    for row in range(model.state_size):
        slopes, weight = stage.jacobian[row], arena.scales.cost / sizes[row] ** 2
        slopes[row] -= 1
        add_scaled(stage.forces, weight * drift[row], slopes, m)
        for i in range(m):
            add_scaled(system[i], weight * slopes[i], slopes, m)
    for i in range(m):
        system[i, m] = stage.forces[i]
    return solve_definite(system, m, 0, m + 1)


@native
def _is_in_a_hollow(arena: Arena) -> bool:
    """Rather than on a plain, where no place is better than the next."""
    point, goal = arena.scratch.points[0], arena.restarts.goal
    for i in range(arena.model.point_size):
        lanes(point)[i] = goal[i]
    for i in range(arena.model.observed_size):
        point[LANES * i] += 0.1 * arena.scales.slots[i]
    costs = _resting_costs(arena, 0, 2)
    return costs[0] - costs[1] > least_cost(arena)


@native
def find_resting_point(arena: Arena) -> bool:
    """Search from the plan's end, and leave the result in `goal`. It overwrites the plan."""
    model, sizes, candidate = arena.model, arena.scales.slots, arena.restarts.goal
    m, point, drift = model.point_size, arena.plan.points[0], arena.plan.gaps[0]
    lows, highs = lows_at(model, 0), highs_at(model, 0)
    for i in range(m):  # a little to one side, since the plan may sit on a hilltop of the cost
        beside = arena.plan.points[model.horizon - 1, i] + 0.01 * sizes[i]
        point[i] = min(max(beside, lows[i]), highs[i])
    place_samples(arena)
    arena.search.drops_curvature = 1
    merit, damping = _merit(arena, point, drift), 1e-2
    for _ in range(RESTING_ROUNDS):
        if not _newton_step(arena, drift, damping):
            damping *= 10
            continue
        longest = 0.0
        for i in range(m):
            candidate[i] = min(max(point[i] - arena.scratch.system[i, m], lows[i]), highs[i])
            longest = max(longest, abs(candidate[i] - point[i]) / sizes[i])
        tried = _merit(arena, candidate, drift)
        if longest < _SHORT_STEP and damping < 1e-2:
            for i in range(model.state_size):
                longest = max(longest, abs(drift[i]) / sizes[i])
            return longest < _LITTLE_DRIFT and _is_in_a_hollow(arena)
        if tried <= merit:
            copy(point, candidate, m)
            merit, damping = tried, max(damping / 10, 1e-8)
        else:
            _merit(arena, point, drift)
            damping *= 10
    return False
