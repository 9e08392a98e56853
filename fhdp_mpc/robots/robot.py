"""The robot that users hold, and the problem that it poses."""

import math
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from fhdp_mpc.extras import require_extra
from fhdp_mpc.problem import validation
from fhdp_mpc.problem.errors import ShapeError
from fhdp_mpc.problem.integrators import checked_steps
from fhdp_mpc.problem.problem import Problem
from fhdp_mpc.problem.validation import Array
from fhdp_mpc.robots.algebra import dense
from fhdp_mpc.robots.description import Description
from fhdp_mpc.robots.dynamics import Dynamics
from fhdp_mpc.storage.pickles import Stored


class Robot(Stored):
    """A tree of rigid bodies with no contact. Make one with `Robot.load`.

    Its state is (q, v), in MuJoCo's order and conventions. Its methods are NumPy functions that
    compile. A frame is the name of a link, a body or a site. Where they take `masses`, that maps
    frames to masses in place of the file's.

    Attributes:
        nq, nv, nu: The lengths of q, v and u.
        q0: The file's pose at rest.
        joint_names, control_names, frame_names: The first two in the order of q and u.
        quaternions: Where in q each quaternion starts.
    """

    def __init__(self, description: Description) -> None:
        if not isinstance(description, Description):
            raise TypeError(f"Use Robot.load({description!r}).")
        self._description, self._dynamics = description, Dynamics(description)
        tree = self._dynamics.tree
        self.nq, self.nv, self.nu = tree.nq, tree.nv, len(description.control_names)
        self.q0 = validation.read_only(np.concatenate([link.rest for link in description.links]))
        self.joint_names = tuple(link.name for link in description.links)
        self.control_names = description.control_names
        self.frame_names = tuple(frame.name for frame in description.frames)
        pairs = zip(tree.joints, description.links, strict=True)
        balls = {
            each.positions.start: link.limits[1] for each, link in pairs if link.kind == "ball"
        }
        self.quaternions = tuple(balls)
        self._cones = [(first, math.cos(most)) for first, most in balls.items() if most < math.pi]

    @staticmethod
    def load(source: Any, *, locked: Any = (), floating: bool = False) -> "Robot":
        """Read a robot with MuJoCo, which it does not need from then on.

        The controls are the file's actuators, or else a torque for each joint.

        Args:
            source: The path of a URDF or MJCF file, or an `MjModel`.
            locked: Names of joints to hold at rest, or a mapping from names to positions.
                Their actuators are left out.
            floating: Put a free joint under a base that the file has fixed.

        Raises:
            ValueError: The model has something that these dynamics lack, contact aside.
        """
        require_extra("mujoco", extra="mujoco", purpose="Loading a robot")
        from fhdp_mpc.robots.loading import describe

        robot = Robot(describe(source, locked, validation.flag("floating", floating)))
        if (link := robot._dynamics.massless_link(robot.q0)) is not None:
            raise ValueError(
                f"The joint {robot.joint_names[link]!r} moves no mass of its own, so it has no "
                "acceleration. Give its link a mass and an inertia, or add the joint to locked=."
            )
        return robot

    def acceleration(self, q: Any, v: Any, u: Any, *, masses: Any = None) -> Array:
        """dv/dt. The limits of joints and controls are not enforced here, but by the solver."""
        state = _entries("q", q, self.nq), _entries("v", v, self.nv)
        controls = _entries("u", u, self.nu)
        return dense(self._dynamics.acceleration(*state, controls, self._masses(masses)))

    def gravity(self, q: Any, *, masses: Any = None) -> Array:
        """The generalised forces that hold q against gravity, one for each speed."""
        return dense(self._dynamics.gravity(_entries("q", q, self.nq), self._masses(masses)))

    def holding_control(self, q: Any, *, masses: Any = None) -> Array:
        """The controls that come nearest to holding q at rest, against gravity and springs."""
        return dense(self._dynamics.holding(_entries("q", q, self.nq), self._masses(masses)))

    def position(self, q: Any, frame: str) -> Array:
        """Of a frame's origin, in the world."""
        return dense(self._dynamics.tree.position(_entries("q", q, self.nq), self._frame(frame)))

    def rotation(self, q: Any, frame: str) -> Array:
        """The matrix whose columns are a frame's axes, in the world."""
        rows = self._dynamics.tree.rotation(_entries("q", q, self.nq), self._frame(frame))
        return np.array([dense(row) for row in rows])

    def problem(
        self,
        *,
        dt: Any,
        integrator: Callable[..., Any] | None = None,
        substeps: int = 1,
        masses: Iterable[str] = (),
        **arguments: Any,
    ) -> Problem:
        """A `Problem` with this robot's dynamics, limits and first guess.

        Args:
            dt: Seconds per step. With an `integrator`, it may list a step for each stage.
            integrator: `rk4` or `implicit`, in place of a semi-implicit Euler step.
            substeps: How many of those make one step.
            masses: Frames whose masses become the parameters `<frame>_mass`. One that has no mass
                in the file carries a point mass, such as a payload.
            arguments: Of `Problem`: `cost`, `horizon` and any other, which then overrides.
        """
        dt, substeps = checked_steps(dt, substeps)
        if not (self.nu or "control_size" in arguments):
            raise ValueError("This robot has no controls. Add actuators to it, in an MJCF file.")
        frames = [masses] if isinstance(masses, str) else list(masses)
        weighed = {re.sub(r"\W|^(?=\d)", "_", f"{each}_mass"): self._frame(each) for each in frames}
        if integrator is None and isinstance(dt, tuple):
            raise ValueError("A step for each stage needs an integrator. Give integrator=rk4.")
        motion = Motion(self, weighed, None if integrator else dt, substeps)
        if integrator is None:
            dynamics: Any = motion
        elif callable(integrator):
            steps = {"substeps": substeps} if substeps > 1 else {}  # a partial may have its own
            dynamics = integrator(motion, dt=dt, **steps)
        else:
            raise TypeError(f"integrator must be the function rk4 or implicit, not {integrator!r}.")
        own = {
            "dynamics": dynamics,
            "state_size": self.nq + self.nv,
            "control_size": self.nu,
            "control_bounds": tuple(self._description.control_limits),
            "state_bounds": self._state_bounds(),
            "quaternions": self.quaternions,
            "control_guess": motion.holding,
        }
        given = arguments.get("parameters") or {}
        if isinstance(given, Mapping):
            file = {name: self._description.frames[each].mass for name, each in weighed.items()}
            arguments["parameters"] = file | dict(given)
        if "state_bounds" not in arguments and self._cones:
            others = arguments.get("constraints") or []
            others = list(others) if isinstance(others, list | tuple) else [others]
            arguments["constraints"] = [*others, motion.beyond_cones]
        return Problem(**own | arguments, dt=dt)

    def _state_bounds(self) -> tuple[Array, Array] | None:
        links, free = self._description.links, [(-math.inf, math.inf)] * 4
        positions = [
            row for link in links for row in (free if link.kind == "ball" else [link.limits])
        ]
        speeds = [(-link.top_speed, link.top_speed) for link in links for _ in link.damping]
        low, high = np.transpose([*positions, *speeds])
        return (low, high) if np.isfinite([low, high]).any() else None

    def _frame(self, name: str) -> int:
        if name not in self.frame_names:
            raise ValueError(validation.unknown_name("frame", name, self.frame_names))
        return self.frame_names.index(name)

    def _masses(self, masses: Any) -> dict[int, Any]:
        if not isinstance(masses, Mapping | None):
            raise TypeError(f"masses must map the names of frames to masses, not {masses!r}.")
        return {self._frame(name): mass for name, mass in (masses or {}).items()}

    def _stored(self) -> dict[str, Any]:
        return self._description.as_data()

    def _restore(self, data: dict[str, Any]) -> None:
        Robot.__init__(self, Description.from_data(data))

    def __repr__(self) -> str:
        return f"Robot({self._description.name!r}, nq={self.nq}, nv={self.nv}, nu={self.nu})"


class Motion(Stored):
    """A robot's step of `dt` seconds, or with None its dx/dt. `weighed` has frames by parameter."""

    def __init__(
        self, robot: Robot, weighed: dict[str, int], dt: float | None = None, substeps: int = 1
    ) -> None:
        self.robot, self.weighed, self.dt, self.substeps = robot, weighed, dt, substeps

    def __call__(self, x: Any, u: Any, p: Any) -> Array:
        robot, masses = self.robot, self._masses(p)
        nq, dynamics = robot.nq, robot._dynamics
        state, control = _entries("x", x, nq + robot.nv), _entries("u", u, robot.nu)
        if self.dt is None:
            return dense(dynamics.rates(state[:nq], state[nq:], control, masses))
        for _ in range(self.substeps):
            state = dynamics.step(state[:nq], state[nq:], control, masses, self.dt / self.substeps)
        return dense(state)

    def holding(self, x: Any, p: Any) -> Array:
        """The first guess."""
        return dense(self.robot._dynamics.holding(list(x[: self.robot.nq]), self._masses(p)))

    def beyond_cones(self, x: Any, u: Any) -> Any:
        """Keeps the angle θ of each ball joint that has a limit within it, by cos θ = 2w² − 1."""
        return [least + 1 - 2 * x[first] ** 2 for first, least in self.robot._cones]

    def _masses(self, p: Any) -> dict[int, Any]:
        return {frame: p[name] for name, frame in self.weighed.items()}


def robot_of(problem: Problem) -> Robot | None:
    """The robot whose dynamics a problem has."""
    motion = getattr(problem.dynamics, "ode", problem.dynamics)
    return motion.robot if isinstance(motion, Motion) else None


def _entries(name: str, values: Any, size: int) -> list[Any]:
    array = np.asarray(values, dtype=np.float64)
    if array.size != size or array.squeeze().ndim > 1:
        raise ShapeError(f"{name} has shape {array.shape}, and this robot's has {size} numbers.")
    return list(array.ravel())
