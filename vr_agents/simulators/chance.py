"""Which chance a simulation gets: common random numbers and antithetic pairs."""

from vr_agents.simulators.protocol import Scenario
from vr_envs.core.chance import GOLDEN, MIXERS, fold, mix, seed_chance
from vr_envs.core.frame import Frame, Record, run_of, seed_run
from vr_envs.core.kernel import Kernel, redeal
from vr_envs.jit import inlined
from vr_envs.jit.interpreting import stand_ins, wrapped

CRN_MODES = ("off", "stream", "state", "aligned")
OFF, STREAM, STATE, ALIGNED = range(4)
# What a seed is mixed with for each purpose. They are negative, to keep clear of counts.
FOR_SHUFFLING, FOR_TIES, FOR_CONSULTING, FOR_FITTING, FOR_PARTING, FOR_THE_OTHER_ACTION = range(-1, -7, -1)
FOR_NOISE = -7
FOR_MAST = -(2**40)
# In a Python env aligned chance is addressed by the turn, which ends as the mover changes, and its step.
TURN = 2**32
WORKER_BITS = 48  # Parallel workers' scenarios are this far apart, beyond any count of visits.


@inlined
def scenario(config: Record, seed: int, candidate: int, visit: int, worker: int) -> Scenario:
    """The chance for one visit, counted from 0, to a root action or other candidate.

    Returns the seed for the first `crn_depth` steps, the seed for the rest, a seed that no other candidate
    shares, and whether to mirror them.
    """
    shared = mix(seed, (visit // 2 if config.antithetic else visit) + (worker << WORKER_BITS))
    own = mix(mix(shared, FOR_SHUFFLING), candidate)
    mirrored = config.antithetic != 0 and visit % 2 == 1
    if config.crn == OFF:
        return own, own, own, mirrored
    return (own if config.crn_depth > 0 else shared), shared, own, mirrored


@inlined
def numbered_scenario(seed: int, number: int) -> Scenario:
    """One that a user names. A negative number is the mirror image of its complement."""
    shared = mix(seed, ~number if number < 0 else number)
    return shared, shared, shared, number < 0


@inlined
def consulting_scenario(seed: int) -> Scenario:
    """The chance with which the rollout policy is asked for its own choice at the root."""
    own = mix(seed, FOR_CONSULTING)
    return own, own, own, False


@inlined
def seed_frame(config: Record, kernel: Kernel, frame: Frame, chance: Scenario) -> None:
    """Replace all that the real env knows of the future, in a fresh copy of a compiled game's frame.

    Such a game addresses each draw itself, so this is all that it needs.
    """
    opening, shared, own, mirrored = chance
    run = run_of(frame)
    if config.redeals:
        redeal(kernel, frame, opening, mirrored)
    # Veness et al. share only the game's chance, not the rollout policy's.
    run.own_coins = config.crn == STREAM
    seed_chance(run.coins, mix(own, 3), mirrored, True)
    seed_run(run, opening, mirrored, config.crn != ALIGNED)
    run.step, run.gamma, run.outcome.variate = 0, config.gamma, config.variate
    run.timed_seat, run.clock = config.timed_seat, config.clock
    run.shared_seed, run.keyed_by_state = shared, config.crn == STATE
    switches = config.crn == STATE or (config.crn != OFF and config.crn_depth > 0)
    run.shared_from = config.crn_depth if switches else -1


@inlined
def reseeds(config: Record, slot: Record) -> bool:
    """Whether any other env's generator is seeded again before this step, or else reads on."""
    sharing = config.crn != OFF and slot.steps >= config.crn_depth
    return sharing and (config.crn != STREAM or slot.steps == config.crn_depth)


@inlined
def step_seed(config: Record, slot: Record, key: int, action: int) -> int:
    """The state's `key` and the `action` count only where chance is keyed by state."""
    if config.crn == STATE:
        return mix(mix(mix(slot.shared, slot.steps), key), action)
    return mix(slot.shared, slot.address if config.crn == ALIGNED else 0)


@inlined
def address_coin(config: Record, slot: Record) -> None:
    """The rollout policy's random number at this step is `mix(slot.coin_seed, slot.coin_address)`."""
    shares = slot.steps >= config.crn_depth
    slot.coin_seed = mix(
        slot.own if config.crn == STREAM else slot.shared if shares else slot.opening, FOR_TIES
    )
    slot.coin_address = slot.address if config.crn == ALIGNED else slot.steps


def _mix_in_python(seed: int, value: int) -> int:
    bits = (seed + (value + 1) * int(GOLDEN)) % 2**64
    for shift, mixer in zip((30, 27), MIXERS, strict=True):
        bits = (bits ^ bits >> shift) * int(mixer) % 2**64
    return wrapped(bits ^ bits >> 31)


stand_ins[mix] = _mix_in_python
stand_ins[fold] = lambda digest, value: wrapped(digest * int(MIXERS[0]) + value + 1)
