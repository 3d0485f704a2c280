"""A person at the terminal, as a player."""

import sys
from dataclasses import replace
from typing import Any

from gymnasium.spaces import Box

from vr_agents.cli.choosing import BoxChoice, DiscreteChoice
from vr_agents.continuous.planners import PartMCTS
from vr_agents.display.text import align, printable
from vr_agents.model import shipped
from vr_agents.model.learned import Model
from vr_agents.search.plan import evidence_rows
from vr_agents.search.planners import UCT
from vr_envs.cloning.inspection.turns import action_names, look
from vr_envs.cloning.stepping.view import EnvView
from vr_envs.spaces.actions import ActionIndex
from vr_envs.support.checks import InputError

_HINT, _QUIT = ("hint", "h", "?"), ("quit", "q", "exit")
_LEAST_VISITS = 8  # With so many, every action in a hint has an interval.


def shipped_model(env: Any) -> Model | None:
    view = EnvView(env)
    rival = getattr(getattr(view.inner, "rival", None), "agent", None)
    name = shipped.name_for(view, repr(rival) == "Heuristic('random')")
    return None if name is None else Model.load(shipped.path_of(name))


class Person:
    """`budget` is a hint's."""

    def __init__(self, env: Any, seed: int, budget: int) -> None:
        self._seed, self._budget, self._cache = seed, budget, dict[Any, Any]()
        for space in EnvView(env).action_spaces:
            if not isinstance(space, Box):
                ActionIndex(space)  # Refuses other spaces before play begins.

    def act(self, env: Any, observation: Any = None, info: Any = None) -> Any:
        """The action that they choose, or None if they leave."""
        choice: BoxChoice | DiscreteChoice
        view = EnvView(env)
        if isinstance(space := env.action_space if view.gym else env.action_space(env.agent_selection), Box):
            choice = BoxChoice(space)
        else:
            turn = look(view, observation, info, self._cache)
            assert isinstance(turn.actions, ActionIndex)  # Other spaces were refused at the start.
            choice = DiscreteChoice(turn.actions, turn.mask, action_names(view, turn.actions))
        print(f"actions: {choice}")
        while (typed := _read_line()).casefold() not in _QUIT:
            try:
                if typed.casefold() in _HINT:
                    print(self._hint(choice, env, observation, info))
                elif typed:
                    return choice.read(typed)
            except InputError as error:
                print(f"{str(error).rstrip('.')}. Type hint, quit, or an action: {choice}")
        return None

    def _hint(self, choice: BoxChoice | DiscreteChoice, env: Any, *shown: Any) -> str:
        if isinstance(choice, BoxChoice):
            return align(evidence_rows(PartMCTS(self._budget, seed=self._seed).plan(env, *shown)))
        budget = max(self._budget, _LEAST_VISITS * len(choice.legal))
        planner = UCT(budget, root="equal", visits_per_action=1, model=shipped_model(env), seed=self._seed)
        plan = planner.plan(env, *shown)
        names = tuple(choice.label(choice.actions.index(one)) for one in plan.actions)
        return align(evidence_rows(replace(plan, names=names)))


def _read_line() -> str:
    try:
        line = input("> ").strip()
    except EOFError:
        print()
        return _QUIT[0]
    if not sys.stdin.isatty():
        print(printable(line))  # A pipe does not echo.
    return line
