"""Which chance a simulation gets: common random numbers and antithetic pairs."""

from vr_agents.search.tree import Tree
from vr_envs.core.chance import mix, seed_chance
from vr_envs.core.compiling import inlined
from vr_envs.core.frame import Frame, Record, run_of, seed_run
from vr_envs.core.kernel import Kernel, redeal

Scenario = tuple[int, int, int, bool]

CRN_MODES = ("off", "stream", "state", "aligned")
OFF, STREAM, STATE, ALIGNED = range(4)

# What a seed is mixed with for each purpose. They are negative, to keep clear of counts.
FOR_SHUFFLING, FOR_TIES, FOR_CONSULTING, FOR_LESSONS, FOR_PARTING, FOR_THE_OTHER_ACTION = range(-1, -7, -1)
FOR_HABITS = -(2**40)
# In a Python env aligned chance is addressed by the turn, which ends as the mover changes, and its step.
TURN = 2**32
LANE_BITS = 48  # Lanes' scenarios are this far apart, beyond any count of visits.


@inlined
def scenario(tree: Tree, candidate: int, visit: int) -> Scenario:
    """The chance for one visit, counted from 0, to a root action or other candidate.

    Returns the seed for the first `crn_depth` steps, the seed for the rest, a seed that no other candidate
    shares, and whether to mirror them.
    """
    control = tree.control[0]
    shared = mix(control.seed, (visit // 2 if control.antithetic else visit) + (control.lane << LANE_BITS))
    own = mix(mix(shared, FOR_SHUFFLING), candidate)
    mirrored = control.antithetic != 0 and visit % 2 == 1
    if control.crn == OFF:
        return own, own, own, mirrored
    return (own if control.crn_depth > 0 else shared), shared, own, mirrored


@inlined
def consulting_scenario(tree: Tree) -> Scenario:
    """The chance with which the rollout policy is asked for its own choice at the root."""
    seed = mix(tree.control[0].seed, FOR_CONSULTING)
    return seed, seed, seed, False


@inlined
def tie_seed(chance: Scenario, depth: int) -> int:
    return mix(chance[0], FOR_CONSULTING - depth)


@inlined
def has_drawn(frame: Frame, opening: int) -> bool:
    """Whether a game may have drawn since `seed_frame`. Only a stream shows that it has not."""
    run = run_of(frame)
    return (
        run.dice.stride == 0 or run.dice.seed != mix(opening, 0) or run.opponent_coins.seed != mix(opening, 1)
    )


@inlined
def seed_frame(control: Record, kernel: Kernel, frame: Frame, chance: Scenario) -> None:
    """Replace all that the real env knows of the future, in a fresh copy of a compiled game's frame."""
    opening, shared, own, mirrored = chance
    run = run_of(frame)
    if control.hidden:
        redeal(kernel, frame, opening, mirrored)
    # Veness et al. share only the game's chance, not the rollout policy's.
    run.own_coins = control.crn == STREAM
    seed_chance(run.coins, mix(own, 3), mirrored, True)
    seed_run(run, opening, mirrored, control.crn != ALIGNED)
    run.step, run.gamma, run.outcome.variate = 0, control.gamma, control.variate
    run.timed_seat, run.clock = control.timed_seat, control.clock
    run.shared_seed, run.keyed_by_state = shared, control.crn == STATE
    switches = control.crn == STATE or (control.crn != OFF and control.crn_depth > 0)
    run.shared_from = control.crn_depth if switches else -1
