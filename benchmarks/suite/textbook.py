"""Problems of operations research. Each function draws one's sizes and costs from a generator."""

from typing import Any

import numpy as np
from finite import Finite
from scipy import stats

Generator = np.random.Generator


def poisson(mean: float, most: int) -> tuple[float, ...]:
    """The last value has the whole tail."""
    return (*stats.poisson(mean).pmf(range(most)).tolist(), float(stats.poisson(mean).sf(most - 1)))


def even(count: int) -> tuple[float, ...]:
    return (1 / count,) * count


def coin(chance: float) -> tuple[float, float]:
    return 1 - chance, chance


def shares(*rates: float) -> tuple[float, ...]:
    return tuple(rate / sum(rates) for rate in rates)


def lost_sales(rng: Generator) -> Finite:
    """Zipkin (2008). An order arrives after three periods, and unmet demand is lost."""

    def move(state: Any, action: Any, draws: Any, numbers: Any) -> float:
        left = state[0] - draws[0]
        state[0], state[1], state[2] = min(max(left, 0) + state[1], 39), state[2], action[0]
        return -left if left > 0 else numbers[0] * left

    return Finite(
        (40, 11, 11), (4, 4, 4), (11,), (poisson(rng.uniform(3.5, 5), 15),), move, (rng.uniform(4, 19),)
    )


def dual_sourcing(rng: Generator) -> Finite:
    """Veeraraghavan and Scheller-Wolf (2008). One supplier is slow and the other dear. Shortages are owed."""

    def move(state: Any, action: Any, draws: Any, numbers: Any) -> float:
        net = state[0] - 20 + action[1] - draws[0]
        state[0], state[1], state[2] = min(max(net + state[1] + 20, 0), 59), state[2], action[0]
        return -5.0 * max(net, 0) - numbers[0] * max(-net, 0) - numbers[1] * action[1]

    return Finite(
        (60, 7, 7), (24, 2, 2), (7, 7), (even(5),), move, (rng.uniform(95, 495), rng.uniform(5, 20))
    )


def joint_replenishment(rng: Generator) -> Finite:
    """Three products share the fixed cost of an order."""

    def move(state: Any, action: Any, draws: Any, numbers: Any) -> float:
        cost = numbers[0] * (action[0] + action[1] + action[2] > 0)
        for at in range(3):
            left = min(state[at] + 2 * action[at], 11) - draws[at]
            state[at], cost = max(left, 0), cost + (0.5 * left if left > 0 else -numbers[1] * left)
        return -cost

    demands = tuple(poisson(mean, 3) for mean in rng.uniform(0.8, 1.6, 3))
    return Finite((12,) * 3, (3,) * 3, (4,) * 3, demands, move, (rng.uniform(12, 25), rng.uniform(10, 16)))


def bins(rng: Generator) -> Finite:
    """Six bins share the cost of a lorry's visit, so it never pays to empty one alone."""

    def move(state: Any, action: Any, draws: Any, numbers: Any) -> float:
        emptied = spilled = 0
        for at in range(6):
            fill = state[at] * (1 - action[at]) + draws[at]
            state[at], emptied, spilled = min(fill, 3), emptied + action[at], spilled + (fill > 3)
        return -numbers[0] * (emptied > 0) - emptied - numbers[1] * spilled

    fills = tuple(map(coin, rng.uniform(0.2, 0.6, 6).tolist()))
    return Finite((4,) * 6, (0,) * 6, (2,) * 6, fills, move, (rng.uniform(15, 25), rng.uniform(10, 15)))


def criss_cross(rng: Generator) -> Finite:
    """Harrison and Wein (1989). One station serves two classes, and one of those goes on to a second."""

    def move(state: Any, action: Any, draws: Any, numbers: Any) -> float:
        if draws[0] < 2:
            state[2 * draws[0]] = min(state[2 * draws[0]] + 1, 24)
        elif draws[0] == 3:
            state[1] = max(state[1] - 1, 0)
        elif state[0] > 0 and state[1] < 24 and (action[0] == 0 or state[2] == 0):
            state[0], state[1] = state[0] - 1, state[1] + 1
        else:
            state[2] = max(state[2] - 1, 0)
        return -numbers[0] * (state[0] + state[1] + state[2])

    load = rng.uniform(0.8, 0.9)
    return Finite((25,) * 3, (0,) * 3, (2,), (shares(load, load, 2, 1),), move, (1.0,))


def service_rate(rng: Generator) -> Finite:
    """A queue under heavy load, whose server can work faster at a price."""

    def move(state: Any, action: Any, draws: Any, numbers: Any) -> float:
        state[0] = min(max(state[0] + draws[0] - (draws[1] < 7 + action[0]), 0), 149)
        return -0.1 * state[0] - numbers[0] * action[0] ** 2

    return Finite(
        (150,), (0,), (5,), (coin(rng.uniform(0.38, 0.42)), even(20)), move, (rng.uniform(0.3, 0.8),)
    )


def replacement(rng: Generator) -> Finite:
    """Rust (1987). An engine is replaced about once in fifty steps, and its price varies."""

    def move(state: Any, action: Any, draws: Any, numbers: Any) -> float:
        cost = action[0] * numbers[0] * (0.8 + 0.1 * state[1])
        state[0], state[1] = min(state[0] * (1 - action[0]) + draws[0], 119), draws[1]
        return -cost - numbers[1] * state[0]

    return Finite(
        (120, 5), (0, 2), (2,), (even(3), even(5)), move, (rng.uniform(40, 80), rng.uniform(0.03, 0.06))
    )


def sensor_array(rng: Generator) -> Finite:
    """It is `lost_sales`, seen only through 100 readings."""
    return lost_sales(rng)._replace(sensors=100)


def dam(rng: Generator) -> Finite:
    """A high level earns more, but a rare storm then floods the valley."""

    def move(state: Any, action: Any, draws: Any, numbers: Any) -> float:
        released = min(action[0], state[0])
        earned = released * (1 + state[0] / 20) - 0.1 * released**2
        level = state[0] - released + draws[0] + 12 * draws[1]
        state[0] = min(level, 39)
        return earned - numbers[0] * (level > 39)

    return Finite(
        (40,), (15,), (7,), (poisson(2, 6), coin(rng.uniform(0.005, 0.015))), move, (rng.uniform(200, 400),)
    )


def career(rng: Generator) -> Finite:
    """A small sure wage hides a large one, which takes a long run of study."""

    def move(state: Any, action: Any, draws: Any, numbers: Any) -> float:
        pay = 1.0 * (state[0] == numbers[0]) if action[0] == 2 else numbers[1] * (action[0] == 0)
        state[0] = min(state[0] + draws[0], int(numbers[0])) if action[0] == 2 else max(state[0] - 2, 0)
        return pay

    top = int(rng.integers(7, 12))
    return Finite(
        (top + 1,), (0,), (4,), (coin(rng.uniform(0.4, 0.7)),), move, (top, rng.uniform(0.01, 0.05))
    )


def fishery(rng: Generator) -> Finite:
    """A stock grows only while it is large, so to catch it all at once is a local optimum."""

    def move(state: Any, action: Any, draws: Any, numbers: Any) -> float:
        caught = min(2 * action[0], state[0])
        left = state[0] - caught
        state[0] = min(int(left * (numbers[0] + 0.002 * left) + (draws[0] + 0.5) / 8), 100)
        return caught

    return Finite(
        (101,), (55,), (16,), (even(8),), move, (rng.uniform(0.9, 0.93),), int(rng.integers(70, 110))
    )


def selling(rng: Generator) -> Finite:
    """It is a problem of optimal stopping: the price drifts, and waiting has a cost."""

    def move(state: Any, action: Any, draws: Any, numbers: Any) -> float:
        price = state[0]
        state[0] = -1 if action[0] else min(max(int(0.7 * price + 0.5) + draws[0], 0), 39)
        return price if action[0] else -numbers[0]

    return Finite(
        (40,), (12,), (2,), (poisson(4, 14),), move, (rng.uniform(0.05, 0.2),), int(rng.integers(25, 50))
    )


def perishable(rng: Generator) -> Finite:
    """Stock keeps for three periods, and the oldest is sold first."""

    def move(state: Any, action: Any, draws: Any, numbers: Any) -> float:
        wanted = draws[0]
        for at in range(3):
            sold = min(wanted, state[at])
            state[at], wanted = state[at] - sold, wanted - sold
        cost = numbers[0] * wanted + numbers[1] * state[0] + 0.3 * (state[1] + state[2])
        state[0], state[1], state[2] = state[1], state[2], action[0]
        return -cost

    return Finite(
        (11,) * 3,
        (0, 2, 4),
        (11,),
        (poisson(rng.uniform(3, 5), 14),),
        move,
        tuple(rng.uniform(4, 9, 2).tolist()),
    )


def pricing(rng: Generator) -> Finite:
    """Gallego and van Ryzin (1994). Seats are sold before a deadline, each at the price of its moment."""

    def move(state: Any, action: Any, draws: Any, numbers: Any) -> float:
        sold = state[0] > 0 and draws[0] < 100 * 0.9 * numbers[0] ** action[0]
        state[0] -= sold
        return sold * (1.0 + action[0])

    seats = int(rng.integers(10, 25))
    return Finite(
        (seats + 1,),
        (seats,),
        (10,),
        (even(100),),
        move,
        (rng.uniform(0.7, 0.8),),
        int(rng.integers(80, 140)),
    )


def admission(rng: Generator) -> Finite:
    """Miller (1969). Ten servers may turn a cheap customer away, to keep room for a dear one."""

    def move(state: Any, action: Any, draws: Any, numbers: Any) -> float:
        admitted = action[0] == 1 and state[0] < 10
        pay = numbers[state[1]] * admitted
        state[0] += admitted
        state[0], state[1] = state[0] - (draws[0] < state[0]), draws[1]
        return pay

    return Finite(
        (11, 4),
        (0, 0),
        (2,),
        (even(int(rng.integers(18, 30))), even(4)),
        move,
        tuple(np.sort(rng.uniform(1, 10, 4)).tolist()),
    )


def battery(rng: Generator) -> Finite:
    """It buys and sells at a price that reverts to its mean, and loses a share of what it sells."""

    def move(state: Any, action: Any, draws: Any, numbers: Any) -> float:
        bought, price = min(max(action[0] - 2, -state[0]), 16 - state[0]), 10.0 + state[1]
        state[0] += bought
        state[1] = min(max(int(numbers[1] * (state[1] - 15) + 15.5) + draws[0] - 4, 0), 30)
        return -bought * price * (1 if bought > 0 else numbers[0])

    return Finite(
        (17, 31), (0, 15), (5,), (even(9),), move, (rng.uniform(0.85, 0.95), rng.uniform(0.75, 0.9))
    )


def routing(rng: Generator) -> Finite:
    """Each job goes to one of three queues, whose servers differ in speed."""

    def move(state: Any, action: Any, draws: Any, numbers: Any) -> float:
        at = action[0] if draws[0] == 3 else draws[0]
        lost = draws[0] == 3 and state[at] == 19
        state[at] = min(state[at] + 1, 19) if draws[0] == 3 else max(state[at] - 1, 0)
        return -(state[0] + state[1] + state[2]) - numbers[0] * lost

    speeds = rng.uniform(0.5, 3, 3).tolist()
    return Finite(
        (20,) * 3, (0,) * 3, (3,), (shares(*speeds, rng.uniform(0.7, 0.85) * sum(speeds)),), move, (500.0,)
    )
