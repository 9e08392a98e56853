"""Says in words why a solve stopped, and what to do about it."""

from collections.abc import Iterator

import numpy as np

from fhdp_mpc.problem.integrators import Radau
from fhdp_mpc.problem.validation import Array
from fhdp_mpc.solver import arena
from fhdp_mpc.solver.solver import EXPANDED, MISSED_SETPOINTS, Solver


def explain(solver: Solver, hard_excess: Array, slacks: Array | None) -> str:
    """`hard_excess` is by stage and slot, and `slacks` are laid out as margins are."""
    plan, margins = solver.memory.plan, solver.memory.model.margins
    if slacks is not None and margins.any() and plan.last_violated >= 0 and not hard_excess.any():
        shortfall = np.maximum(*np.hsplit(margins[: len(slacks)] - slacks, 2))
        where = _worst_row(solver, shortfall.clip(0))
        sentences = [f"The plan keeps its limits, but gives way on the margin of {where}."]
        if plan.outcome == arena.INFEASIBLE:
            sentences.append("There the risk may be above the one given.")
        else:
            sentences.insert(0, _reason(solver, hard_excess))
        return " ".join([*sentences, *_remarks(solver)])
    sentences = [_reason(solver, hard_excess), *_remarks(solver)]
    if plan.outcome == arena.CONVERGED:
        return " ".join(sentences)
    if plan.cost < np.inf and plan.last_violated >= 0 and plan.outcome != arena.INFEASIBLE:
        sentences.append(f"It does not yet meet {_worst_row(solver, hard_excess)}.")
    if plan.cost < np.inf and plan.has_gaps:
        sentences.append("Its states do not yet follow from its controls.")
    outputs = plan.points[:, solver.program.point_size :][: len(hard_excess)]
    is_broken = hard_excess[:, solver.program.point_size :] > 0
    if is_broken.any() and (outputs[is_broken] == 1).all():
        sentences.append("If a constraint returns a <= b, have it return a - b instead.")
    return " ".join(sentences)


def _remarks(solver: Solver) -> Iterator[str]:
    """What is worth saying even of a plan that has converged."""
    memory = solver.memory
    if solver.program.levels and memory.relaxed.cost < np.inf:
        yield f"With the levels relaxed, the cost is {memory.relaxed.cost:.6g}."
    if memory.equilibrium.outcome != arena.REACHED:
        yield MISSED_SETPOINTS[memory.equilibrium.outcome]
    if memory.monitor.is_mismatched:
        i = np.maximum(abs(memory.monitor.mismatch), -memory.monitor.shortfall).argmax()
        yield (
            f"The plant does not follow the model: for many steps, entry {i} of the observation "
            "has missed its prediction by about as much as it was to change. Check the signs, the "
            "units and the delay of the controls, or estimate a parameter. See prediction_error."
        )
    if memory.risk.has_given_way:
        yield (
            "The margins for risk leave no room between two limits, so both give way evenly, and "
            "the risk may be above the one given. Widen the limits, or accept more risk."
        )


def _reason(solver: Solver, hard_excess: Array) -> str:
    plan = solver.memory.plan
    match plan.outcome:
        case arena.CONVERGED:
            return "The plan is a local optimum, to the tolerance."
        case arena.RUNNING:
            return "The iterations were spent while the plan still changed. Allow more."
        case arena.LATE:
            return "The time was spent while the plan still changed. Raise time_budget."
        case arena.UNBOUNDED:
            return (
                "The cost has no lower bound: it falls for ever along this plan. "
                "Give the controls bounds or a cost."
            )
        case arena.INFEASIBLE:
            where, is_first_stage = _worst_row(solver, hard_excess), plan.last_violated == 0
            if is_first_stage and where.startswith("rate_bounds"):
                return (
                    f"The first move breaks {where}, which cannot be met within control_bounds. "
                    "Give a previous_control within them."
                )
            if is_first_stage:
                return (
                    f"The start breaks {where}, which cannot be met by any control. "
                    "Make it Soft, or give it as state_bounds, which leave the start out."
                )
            if solver.program.levels:
                return (
                    f"The search found no sequence of levels that meets {where}. "
                    "Relax that, make it Soft, or shorten the dwell."
                )
            if solver.memory.subproblem.quadratic_penalty:
                return (
                    f"The plan breaks {where}, which cannot be met from this start, or only at "
                    "great cost. Its penalty is relaxed for as long as that lasts."
                )
            return (
                f"No plan near this one meets {where}: the constraint cannot be met from here. "
                "Relax it, make it Soft, or try a longer horizon or another guess."
            )
        case arena.NOT_FINITE:
            return f"{_fault(solver)} Mark the function's domain by bounds, or try another guess."
    if solver.program.levels:
        return "The plan has the best sequence of levels that a search found, which is no proof."
    if solver.memory.sampler.count:
        return (
            "No sample improves the plan, however narrow the noise. That does not show it to be "
            'an optimum: try more samples, or method="spdp" from this plan.'
        )
    if solver.memory.episode.fault_function:
        return f"No step improves the plan. {_fault(solver)} Mark the function's domain by bounds."
    return (
        "No step improves the plan, which is usual at the optimum of a kinked or noisy model. "
        "If it is not one, try another guess, or SPDP with a wide covariance."
    )


def _worst_row(solver: Solver, hard_excess: Array) -> str:
    sizes = solver.memory.scales.slots
    scaled = hard_excess / np.where(sizes > 0, sizes, 1)
    stage, slot = np.unravel_index(scaled.argmax(), scaled.shape)
    block = solver.program.block_of(int(slot))
    row = f"{block.name}, row {slot - block.slots.start}, {_at_stage(solver, int(stage))}"
    return f"{row} (off by {hard_excess[stage, slot]:.3g})"


def _at_stage(solver: Solver, stage: int) -> str:
    scenario, own = divmod(stage, solver.memory.model.period)
    return f"at stage {own}" + f" of scenario {scenario}" * solver.memory.model.has_scenarios


def _fault(solver: Solver) -> str:
    episode = solver.memory.episode
    if not episode.fault_function:
        return "The plan's expansion overflowed."
    name, entry = EXPANDED[episode.fault_function - 1], episode.fault_entry
    source, index = solver.program.source_of(name, max(entry, 0))
    where = _at_stage(solver, episode.fault_stage)
    if entry < 0:
        fault = f"The slopes of {source} are NaN or inf {where}."
    else:
        where = f"beside the plan {where}" if episode.fault_is_near else where
        where += "" if "cost" in name else f", in entry {index}"
        fault = f"{source} gave NaN or inf {where}."
    if name == "dynamics" and isinstance(solver.program.integrator, Radau):
        fault += " So does implicit where Newton's method cannot solve a step: raise substeps."
    return fault
