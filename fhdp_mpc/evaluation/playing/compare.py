"""Playing several policies on the same seeds."""

import itertools
import os
import uuid
import warnings
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from contextlib import ExitStack, closing
from typing import Any, overload

from fhdp_mpc.evaluation.comparison import Comparison, Comparisons, Score, arranged
from fhdp_mpc.evaluation.environments import EnvSource, make_env
from fhdp_mpc.evaluation.playing.executors import LocalWorkers
from fhdp_mpc.evaluation.playing.players import Player, play_packed
from fhdp_mpc.evaluation.playing.policies import with_options
from fhdp_mpc.evaluation.playing.progress import Bars
from fhdp_mpc.evaluation.tables.standings import Failure
from fhdp_mpc.problem import validation

# Each task carries its policy, which may be megabytes, so only so many wait at a time.
MOST_TASKS_WAITING = 512
MOST_EPISODES = 10_000_000  # each one's step times stay in memory
MOST_JOBS_PER_CORE = 32
ENV_MARK = "{env}"  # in a checkpoint's path

Envs = list[Any] | tuple[Any, ...] | Mapping[str, EnvSource]


@overload
def compare(env: EnvSource, policies: Mapping[str, Any], **options: Any) -> Comparison: ...
@overload
def compare(env: Envs, policies: Mapping[str, Any], **options: Any) -> Comparisons: ...
def compare(  # type: ignore[misc]
    env: EnvSource | Envs,
    policies: Mapping[str, Any],
    *,
    episodes: int = 10,
    seed: int = 0,
    env_kwargs: Mapping[str, Any] | None = None,
    model: str | None = None,
    horizon: int | None = None,
    budget: int | None = None,
    jobs: int = 1,
    executor: Executor | None = None,
    progress: bool = True,
) -> Comparison | Comparisons:
    """Play each policy on the seeds `seed`, `seed + 1` and so on.

    An episode that raises is listed in the result's `failures`, and the rest go on. After
    Ctrl-C the result holds what had finished, and `interrupted` is true.

    Args:
        env: A Gymnasium id, or a function that makes an env. With a list of those, or a
            mapping from names to them, the result maps each name to its `Comparison`.
        policies: Maps names to agents, objects with `predict`, functions of the observation,
            or the strings "spdp", "ddp", "ilqr", "udp", "zero", "random", "lqr", "sac:PATH"...
        episodes: How many each policy plays.
        env_kwargs: Keywords for `gym.make` or the function.
        model, horizon, budget: As for `MPCAgent.from_env`, for the MPC policies that are named.
        jobs: How many processes play, on this machine.
        executor: Any `concurrent.futures` executor to play on instead. It is left running.
        progress: Whether to show a progress bar, where there is a terminal.
    """
    episodes = validation.whole_number("episodes", episodes, minimum=1)
    seed = validation.whole_number("seed", seed, minimum=0)
    jobs = validation.whole_number("jobs", jobs, minimum=1)
    _check_arguments(policies, env_kwargs, jobs, executor)
    seeds, env_kwargs = range(seed, seed + episodes), dict(env_kwargs or {})
    is_several = isinstance(env, list | tuple | Mapping)
    sources = _named(env, env_kwargs) if is_several else {_title(env, env_kwargs): env}
    total = episodes * len(policies) * len(sources)
    _check_sizes(total, jobs)
    options = {"model": model, "horizon": horizon, "budget": budget}
    policies = with_options(policies, options, spelled="{}=".format)

    teams: dict[str, list[Player]] = {title: [] for title in sources}
    interrupted = False
    with ExitStack() as stack:
        for (title, source), (name, policy) in itertools.product(sources.items(), policies.items()):
            try:  # so that a mistake shows before the first episode
                if isinstance(policy, str):
                    policy = policy.replace(ENV_MARK, env if isinstance(env, str) else title)
                teams[title].append(player := Player(name, policy, source, env_kwargs))
                stack.enter_context(closing(player)).build()
            except Exception as error:
                error.add_note(f"That was for the policy {name!r} on {title}.")
                raise
        # Seed by seed, so that an interrupted comparison is still a paired one.
        tasks = ((each, seed) for team in teams.values() for seed in seeds for each in team)
        try:
            if jobs > 1:
                executor = stack.enter_context(LocalWorkers(min(jobs, total)))
            bars = Bars(progress)
            advance = stack.enter_context(bars.counting("Episodes", total))
            if executor is not None:
                _play_on(executor, tasks, seed, advance)
            else:
                for player, each in tasks:
                    player.outcomes[each] = player.play(each, each == seed, bars)
                    advance()
        except KeyboardInterrupt:
            interrupted = True

    parts = {
        title: arranged(
            title,
            {player.name: player.outcomes for player in team},
            seeds,
            interrupted=interrupted and any(len(each.outcomes) < episodes for each in team),
        )
        for title, team in teams.items()
    }
    result = Comparisons(parts) if is_several else next(iter(parts.values()))
    if result.notes:
        warnings.warn(" ".join(result.notes), IncompleteComparisonWarning, stacklevel=2)
    return result


def _title(source: Any, keywords: Mapping[str, Any]) -> str:
    with closing(make_env(source, keywords)) as sample:
        return sample.spec.id if sample.spec else type(sample.unwrapped).__name__


def _named(envs: Any, keywords: Mapping[str, Any]) -> dict[str, Any]:
    if not envs:
        raise ValueError("There is no env to compare on. Give at least one.")
    if isinstance(envs, Mapping):
        return {str(name): each for name, each in envs.items()}
    names = [each if isinstance(each, str) else _title(each, keywords) for each in envs]
    for name in (each for each in names if names.count(each) > 1):
        raise ValueError(
            f"Two of the envs are {name}. Give it once, or map a name of your own to each env."
        )
    return dict(zip(names, envs, strict=True))


class IncompleteComparisonWarning(UserWarning):
    """Some episodes failed or were not played, so some returns are NaN."""


def _check_arguments(policies: Any, env_kwargs: Any, jobs: int, executor: Any) -> None:
    if not isinstance(policies, Mapping) or not all(isinstance(name, str) for name in policies):
        raise TypeError(
            f"policies must map names to policies, as in {{'MPC': 'spdp'}}, not {policies!r}."
        )
    if not policies:
        raise ValueError("policies is empty. Give at least one, as in {'MPC': 'spdp'}.")
    if not isinstance(env_kwargs, Mapping | None):
        raise TypeError(f"env_kwargs must map keywords to values, not {env_kwargs!r}.")
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, not {executor!r}. "
            "For Dask, pass client.get_executor()."
        )
    if executor is not None and jobs > 1:
        raise ValueError("Give jobs or executor, not both: an executor has its own workers.")


def _check_sizes(total: int, jobs: int) -> None:
    if total > MOST_EPISODES:
        raise ValueError(
            f"That makes {total:,} episodes, and a comparison holds at most {MOST_EPISODES:,}. "
            "Ask for fewer episodes."
        )
    cores = os.cpu_count() or 1
    if min(jobs, total) > MOST_JOBS_PER_CORE * cores:
        raise ValueError(
            f"jobs is {jobs:,}, and each is a process, but this machine has {cores} cores. "
            f"Give about that many, and at most {MOST_JOBS_PER_CORE * cores}."
        )


def _play_on(
    executor: Executor,
    tasks: Iterator[tuple[Player, int]],
    first_seed: int,
    advance: Callable[[], None],
) -> None:
    comparison = uuid.uuid4()
    waiting: dict[Future[Score | Failure], tuple[Player, int]] = {}

    def collect(future: Future[Score | Failure]) -> None:
        player, seed = waiting[future]
        try:
            if future.cancelled():
                raise RuntimeError("The executor cancelled the episode, or lost its scheduler.")
            player.outcomes[seed] = future.result()
        except Exception as error:
            player.outcomes[seed] = Failure.of(error, player.name, seed)
        del waiting[future]

    try:
        while True:
            while len(waiting) < MOST_TASKS_WAITING and (pair := next(tasks, None)):
                player, seed = pair
                task = comparison, player.packed, seed, seed == first_seed
                try:
                    waiting[executor.submit(play_packed, *task)] = pair
                except Exception as error:  # a broken executor must not lose what it has finished
                    player.outcomes[seed] = Failure.of(error, player.name, seed)
            if not waiting:
                return
            # The timeout lets Ctrl-C through on Windows.
            for future in wait(waiting, timeout=0.5, return_when=FIRST_COMPLETED).done:
                collect(future)
                advance()
    finally:
        for future in [each for each in waiting if not each.cancel() and each.done()]:
            collect(future)
