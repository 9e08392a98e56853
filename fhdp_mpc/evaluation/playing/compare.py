"""Playing several policies on the same seeds."""

import itertools
import os
import uuid
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from contextlib import ExitStack, closing
from typing import Any, overload

from fhdp_mpc.evaluation.comparison import Comparison, Comparisons, Score
from fhdp_mpc.evaluation.environments import EnvSource, make_env
from fhdp_mpc.evaluation.playing.executors import LocalWorkers
from fhdp_mpc.evaluation.playing.players import Player, play_packed
from fhdp_mpc.evaluation.playing.policies import ENV_MARK, METHODS, is_mpc, resolved, with_options
from fhdp_mpc.evaluation.playing.progress import Bars
from fhdp_mpc.evaluation.tables.standings import Failure
from fhdp_mpc.problem import validation

# Each task carries its policy, which may be megabytes, so only so many wait at a time.
MOST_TASKS_WAITING = 512
MOST_EPISODES = 10_000_000  # each one's step times stay in memory
MOST_JOBS_PER_CORE = 32

Outcomes = dict[tuple[str, int], Score | Failure]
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
    sources: dict[str, Any]
    sources = _named(env, env_kwargs) if is_several else {_title(env, env_kwargs): env}
    total = episodes * len(policies) * len(sources)
    _check_sizes(total, jobs)
    given = {"model": model, "horizon": horizon, "budget": budget}
    options = {name: value for name, value in given.items() if value is not None}

    outcomes: dict[str, Outcomes] = {title: {} for title in sources}
    interrupted = False
    with ExitStack() as stack:
        teams = {}
        for title, source in sources.items():
            chosen = _policies_for(title, policies, options)
            teams[title] = [Player(name, each, source, env_kwargs) for name, each in chosen.items()]
            for player in teams[title]:  # so that a mistake shows before the first episode
                stack.callback(player.close)
                try:
                    player.build()
                except Exception as error:
                    error.add_note(f"That was for the policy {player.name!r} on {title}.")
                    raise
        try:
            if jobs > 1:
                executor = stack.enter_context(LocalWorkers(min(jobs, total)))
            bars = Bars(progress)
            advance = stack.enter_context(bars.counting("Episodes", total))
            for title, players in teams.items():
                if executor is None:
                    _play_here(players, seeds, outcomes[title], advance, bars)
                else:
                    _play_on(executor, players, seeds, outcomes[title], advance)
        except KeyboardInterrupt:
            interrupted = True

    parts = {
        title: Comparison.of(
            title,
            list(policies),
            seeds,
            played,
            interrupted=interrupted and len(played) < episodes * len(policies),
        )
        for title, played in outcomes.items()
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


def _policies_for(title: str, given: Mapping[str, Any], options: dict[str, Any]) -> dict[str, Any]:
    chosen = {
        name: resolved(each.replace(ENV_MARK, title) if isinstance(each, str) else each)
        for name, each in given.items()
    }
    if options and not any(map(is_mpc, chosen.values())):
        raise ValueError(
            f"{next(iter(options))}= is for an MPC policy that is given by name. Leave it out, or "
            f"add one of {', '.join(METHODS)}."
        )
    return {name: with_options(each, options) for name, each in chosen.items()}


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


def _play_here(
    players: Sequence[Player],
    seeds: range,
    outcomes: Outcomes,
    advance: Callable[[], None],
    bars: Bars,
) -> None:
    # Seed by seed, so that an interrupted comparison is still a paired one.
    for seed, player in itertools.product(seeds, players):
        outcomes[player.name, seed] = player.play(seed, keep_rollout=seed == seeds[0], bars=bars)
        advance()


def _play_on(
    executor: Executor,
    players: Sequence[Player],
    seeds: range,
    outcomes: Outcomes,
    advance: Callable[[], None],
) -> None:
    comparison = uuid.uuid4()
    packed = {player.name: player.packed() for player in players}
    tasks = itertools.product(seeds, packed)
    waiting: dict[Future[Score | Failure], tuple[str, int]] = {}

    def submit(name: str, seed: int) -> Future[Score | Failure]:
        try:
            return executor.submit(
                play_packed, comparison, name, packed[name], seed, seed == seeds[0]
            )
        except Exception as error:  # a broken executor must not lose what it has finished
            refused: Future[Score | Failure] = Future()
            refused.set_exception(error)
            return refused

    try:
        while True:
            for seed, name in itertools.islice(tasks, MOST_TASKS_WAITING - len(waiting)):
                waiting[submit(name, seed)] = name, seed
            if not waiting:
                return
            # The timeout lets Ctrl-C through on Windows.
            for future in wait(waiting, timeout=0.5, return_when=FIRST_COMPLETED).done:
                outcomes[waiting[future]] = _outcome(future, *waiting[future])
                del waiting[future]
                advance()
    finally:
        for future, task in waiting.items():
            if not future.cancel() and future.done():
                outcomes[task] = _outcome(future, *task)


def _outcome(future: Future[Score | Failure], name: str, seed: int) -> Score | Failure:
    try:
        if future.cancelled():
            raise RuntimeError("The executor cancelled the episode, or lost its scheduler.")
        return future.result()
    except Exception as error:
        return Failure.of(error, name, seed)
