"""The actions that copies try from a state, and those by which a real episode explores."""

import math

from vr_agents.model.greedy import Networks
from vr_agents.model.parts import drawn_value, likely_value, resting_value, snapped, unit
from vr_agents.simulators import guided
from vr_agents.simulators.protocol import AT_ROOT, Handle, portable
from vr_envs.core.chance import mix
from vr_envs.core.frame import Floats, Mask, Record
from vr_envs.jit import compiled, inlined

_ATTEMPTS = 8  # So many changes are tried, to find one that `is_legal` allows.
# A preference is between so many median gaps, evenly on a logarithmic scale.
_WEAKEST, _STRONGEST = 0.3, 90.0
_WHOLE_MOVE = 16.0  # One that is so strong takes a real part all the way to a random value.
_PARTS_A_CHANGE = 12  # With more parts than this, a copy changes more than two.


@inlined
def copy_numbers(target: Floats, source: Floats) -> None:
    for part in range(len(source)):
        target[part] = source[part]


@compiled
def are_equal(one: Floats, other: Floats) -> bool:
    differences = 0
    for part in range(len(one)):
        differences += one[part] != other[part]
    return differences == 0


@inlined
def is_one_choice(networks: Networks) -> bool:
    return len(networks.parts) == 1 and not networks.parts[0].smooth


@compiled
def _change_parts(
    networks: Networks, mask: Mask, seed: int, temperature: float, makes_room: bool, out: Floats
) -> None:
    """With `makes_room`, another part moves toward rest, since a constraint often limits their sum."""
    parts, scores, greedy = networks.parts, networks.advantages.work[0], networks.numbers
    copy_numbers(out, greedy)
    for change in range(1 + int(unit(seed, -1) * (2 + len(parts) // _PARTS_A_CHANGE))):
        at, own = int(unit(seed, change) * len(parts)), mix(seed, change)
        if temperature < math.inf:
            out[at] = likely_value(parts[at], scores, mask, own, temperature, greedy[at])
        else:
            out[at] = drawn_value(parts[at], scores, mask, own, math.inf, greedy[at])
        if makes_room:
            start, moved = int(unit(seed, -2) * len(parts)), abs(out[at] - greedy[at])
            for offset in range(len(parts)):
                other = (start + offset) % len(parts)
                gap = resting_value(parts[other], mask) - out[other]
                if other != at and gap != 0:
                    step = gap if len(mask) > 1 else math.copysign(min(abs(gap), moved), gap)
                    out[other] = snapped(parts[other], out[other] + step)
                    break
            return


@compiled
def _add_preference(networks: Networks, mask: Mask, seed: int, gap: float, alike: bool, out: Floats) -> None:
    strength = _WEAKEST * math.exp(unit(seed, -1) * math.log(_STRONGEST / _WEAKEST))
    for at in range(len(networks.parts)):
        part, greedy, own = networks.parts[at], networks.numbers[at], mix(seed, 0 if alike else at)
        out[at] = drawn_value(part, networks.advantages.work[0], mask, own, gap * strength, math.nan)
        if part.smooth and (len(mask) <= 1 or part.mask < 0):  # It was drawn evenly, whatever the strength.
            out[at] = snapped(part, greedy + (out[at] - greedy) * min(strength / _WHOLE_MOVE, 1.0))


@portable
def prefer(simulator: Handle, networks: Networks, seed: int, gap: float, alike: bool, out: Floats) -> bool:
    """Write the best action once a Gumbel vector is added to the advantages. The seed fixes that vector.

    If the parts get it `alike`, a strong one tries "all of them" or "none". Returns whether the action is
    legal and not the greedy one.
    """
    _add_preference(networks, simulator.root_mask, seed, gap, alike, out)
    if are_equal(out, networks.numbers):
        return False
    return not simulator.config[0].constrained or guided.is_legal((simulator, AT_ROOT), out)


@portable
def vary(simulator: Handle, networks: Networks, seed: int, temperature: float, out: Floats) -> bool:
    """Write the greedy action with a part or two changed: to likely values, or if infinitely hot to any.

    Returns whether it found such an action that is legal.
    """
    for attempt in range(_ATTEMPTS):
        _change_parts(networks, simulator.root_mask, mix(seed, attempt), temperature, attempt % 2 == 1, out)
        if are_equal(out, networks.numbers):
            continue
        if not simulator.config[0].constrained or guided.is_legal((simulator, AT_ROOT), out):
            return True
    return False


@compiled
def _list_others(
    networks: Networks, mask: Mask, seed: int, temperature: float, actions: Floats, count: int
) -> int:
    """After the first `count`, fill `actions` with other legal ones, likely and any by turns."""
    part, untried, left = networks.parts[0], networks.refusals, 0
    for level in range(part.levels):
        untried[level] = len(mask) <= 1 or mask[level] != 0
        left += untried[level]
    for place in range(count):
        untried[int(actions[place, 0] - part.low)], left = 0, left - 1
    while count < len(actions) and left > 0:
        heat = temperature if count % 2 and left > len(actions) - count else math.inf
        value = drawn_value(part, networks.advantages.work[0], untried, mix(seed, count), heat, math.nan)
        actions[count, 0], untried[int(value - part.low)] = value, 0
        count, left = count + 1, left - 1
    return count


@portable
def list_trials(
    simulator: Handle,
    networks: Networks,
    sampling: Record,
    seed: int,
    actions: Floats,
    count: int,
) -> int:
    """Add to the first `count` of `actions`, as far as there is room. Returns how many there are then."""
    if is_one_choice(networks) and not simulator.config[0].constrained:
        return _list_others(networks, simulator.root_mask, seed, sampling.gap, actions, count)
    for place in range(count, len(actions)):
        joint = len(networks.parts) > 1 and unit(mix(seed, place), -2) < sampling.joint_share
        if joint and prefer(simulator, networks, mix(seed, place), sampling.gap, True, actions[count]):
            count += 1
            continue
        likely = unit(seed, -place) < 0.5
        count += vary(
            simulator, networks, mix(seed, place), sampling.gap if likely else math.inf, actions[count]
        )
    return count
