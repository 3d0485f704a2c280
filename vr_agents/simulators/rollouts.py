"""Playing on by the rollout policy."""

from typing import Any

from vr_agents.simulators.chance import scenario
from vr_agents.simulators.protocol import NONE, as_action, env, portable, write_gains
from vr_envs.core.frame import GAME_OVER, Floats, Records
from vr_envs.jit import inlined


@portable
def roll_out(simulator: Any, batch: int, gains: Records) -> None:
    """Each slot's discounted rewards and luck, from where it stands to the horizon."""
    if env.play_out(simulator):
        write_gains(simulator, 0, gains[0])
        simulator.config[0].cut_short += env.mover(simulator, 0) != GAME_OVER
    else:
        roll_out_with(simulator, batch, gains, _no_advice, _no_advice, 0)


@inlined
def _no_advice(simulator: Any, slot: int, context: Any) -> int:
    return NONE


@portable
def roll_out_with(simulator: Any, batch: int, gains: Records, advise: Any, watch: Any, context: Any) -> None:
    """`roll_out`, where `advise` may name each action, and `watch` sees each step.

    Both take `(simulator, slot, context)`. Slots move in lockstep, so that a network serves them all at once.
    """
    config, weight, running = simulator.config[0], 1.0, True
    for slot in range(batch):
        for player in range(config.players):
            gains[slot].reward[player] = gains[slot].luck[player] = 0.0
    while running:
        running = False
        for slot in range(batch):
            if env.mover(simulator, slot) == GAME_OVER or env.steps(simulator, slot) >= config.horizon:
                continue
            running, action = True, advise(simulator, slot, context)
            if action == NONE:
                env.step_by_policy(simulator, slot)
            else:
                env.step(simulator, slot, action)
            for player in range(config.players):
                gains[slot].reward[player] += weight * env.reward(simulator, slot, player)
                gains[slot].luck[player] += weight * env.luck(simulator, slot, player)
            watch(simulator, slot, context)
        weight *= config.gamma
    for slot in range(batch):
        config.cut_short += env.mover(simulator, slot) != GAME_OVER


@portable
def sample(
    simulator: Any,
    gains: Records,
    actions: Any,
    chance: tuple[int, int, int],
    coefficient: float,
    out: Floats,
) -> None:
    """The root mover's returns when `actions` are played, and then the rollout policy.

    `chance` is a seed, the candidate, and the first of its visits.
    """
    config, player = simulator.config[0], env.root_mover(simulator)
    for start in range(0, len(out), env.slots(simulator)):
        batch, weight = min(env.slots(simulator), len(out) - start), 1.0
        for slot in range(batch):
            env.restart(simulator, slot, scenario(config, chance[0], chance[1], chance[2] + start + slot, 0))
            out[start + slot], weight = 0.0, 1.0
            for turn in range(min(len(actions), config.horizon)):
                if env.mover(simulator, slot) != GAME_OVER:
                    env.step(simulator, slot, as_action(simulator, actions[turn]))
                    luck = coefficient * env.luck(simulator, slot, player)
                    out[start + slot] += weight * (env.reward(simulator, slot, player) + luck)
                weight *= config.gamma
        roll_out(simulator, batch, gains)
        for slot in range(batch):
            out[start + slot] += weight * (
                gains[slot].reward[player] + coefficient * gains[slot].luck[player]
            )
