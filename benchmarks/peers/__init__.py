"""Other MPC solvers, as controllers for the closed-loop benchmark.

Each is imported only when asked for, so a missing one does not stop the rest.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING

from benchmarks.closed_loop import Controller
from benchmarks.peers.native import PeerUnavailable
from fhdp_mpc import Problem

if TYPE_CHECKING:
    from benchmarks.peers.acados import AcadosInOneCall

FATROP = "Fatrop, generated C"
ACADOS_PYTHON = "acados RTI, Python API"
ACADOS_ONE_CALL = "acados RTI, one C call"


def controllers(peer: str, system: str, problem: Problem) -> dict[str, Controller]:
    """`peer`'s rows of the table, by label. Raises `PeerUnavailable` with the reason."""
    with _if_installed():
        return BUILDERS[peer](system, problem)


def constrained_acados(problem: Problem, *, warm_qp: bool) -> "AcadosInOneCall":
    """acados for a problem with constraints. Raises `PeerUnavailable` with the reason."""
    with _if_installed():
        from benchmarks.peers.acados import CONSTRAINED, AcadosInOneCall

        return AcadosInOneCall(problem, replace(CONSTRAINED, qp_solver_warm_start=2 * warm_qp))


@contextmanager
def _if_installed() -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        in_extra = error.name in ("casadi", "do_mpc")
        cure = 'the "bench" extra' if in_extra else "acados's installation guide"
        raise PeerUnavailable(f"{error.name} is not installed; see {cure}") from error
    except OSError as error:
        raise PeerUnavailable(f"its libraries did not load ({error})") from error


def _fatrop(system: str, problem: Problem) -> dict[str, Controller]:
    from benchmarks.peers.fatrop import Fatrop

    return {FATROP: Fatrop(problem)}


def _acados(system: str, problem: Problem) -> dict[str, Controller]:
    from benchmarks.peers.acados import TUNINGS, Acados, AcadosInOneCall

    return {
        ACADOS_PYTHON: Acados(problem, TUNINGS[system]),
        ACADOS_ONE_CALL: AcadosInOneCall(problem, TUNINGS[system]),
    }


def _do_mpc(system: str, problem: Problem) -> dict[str, Controller]:
    from benchmarks.peers.dompc import DoMPC

    return {"do-mpc": DoMPC(problem)}


BUILDERS: dict[str, Callable[[str, Problem], dict[str, Controller]]] = {
    "fatrop": _fatrop,
    "acados": _acados,
    "do-mpc": _do_mpc,
}
