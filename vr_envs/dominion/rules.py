"""The rules of Dominion: a stack of tasks, each working through the effects of a card or of the turn."""

import numpy as np

from vr_envs.core.chance import Chance, below
from vr_envs.core.frame import GAME_OVER, NO_VARIATE, Floats, Mask, Record, add_luck, clear, pay, pay_winners
from vr_envs.dominion import effects
from vr_envs.dominion.effects import DISCARD, HAND, IN_PLAY, LOOKING, SHOWN, SUPPLY
from vr_envs.dominion.luck import LONGEST_DRAW, coins_in, expected_worth, worth
from vr_envs.dominion.tables import (
    ACTION_PHASE,
    BASIC_COUNT,
    BUY_PHASE,
    CARD_COUNT,
    COPPER,
    COSTING_UP_TO,
    COSTS,
    EFFECTS,
    ENTRIES,
    ESTATE,
    GOLD,
    KINGDOM_SIZE,
    NO_CARD,
    PASS,
    PROVINCE,
    REACTIONS,
    SILVER,
)
from vr_envs.dominion.zones import (
    ALL_KNOW,
    CARD_BITS,
    DEEPEST_STACK,
    UNSTARTED,
    move,
    move_all,
    own,
    score,
    set_of,
    size_of,
    take_top,
)
from vr_envs.jit import compiled, inlined
from vr_envs.jit.intrinsics import signed, trailing_zeros, unsigned

HAND_SIZE = 5
_KINGDOM_ADDRESS = -1


@inlined
def top_task(state: Record) -> Record:
    return state.stack[unsigned(state.depth - 1)]


@inlined
def effect_of(task: Record) -> Record:
    return EFFECTS[np.uint16(task.effect)]


@inlined
def mover(state: Record) -> int:
    return GAME_OVER if state.over else top_task(state).player


@inlined
def legal(state: Record, mask: Mask) -> None:
    for action in range(PASS + 1):
        mask[action] = (state.options >> action) & 1


@inlined
def _push(state: Record, effect: int, player: int) -> None:
    if state.depth == DEEPEST_STACK:
        raise RuntimeError("too many cards are being played inside one another")
    task = state.stack[state.depth]
    task.effect, task.player, task.left = effect, player, UNSTARTED
    task.chosen, task.choice, task.others_at = 0, NO_CARD, 0
    state.depth += 1


@inlined
def _draw(seat: Record, chance: Chance, player: int, count: int) -> None:
    for _ in range(count):
        top = take_top(seat, chance, player)
        if top == NO_CARD:
            break
        seat.zones[HAND, top & CARD_BITS] += 1
        if top & ALL_KNOW:
            seat.zones[SHOWN, top & CARD_BITS] += 1


@compiled
def _draw_with_luck(
    state: Record, player: int, count: int, table: Floats, chance: Chance, outcome: Record
) -> None:
    seat = state.seats[unsigned(player)]
    coins = state.coins if player == state.player else 0
    measured = outcome.variate != NO_VARIATE and 0 < count <= LONGEST_DRAW
    expected = expected_worth(outcome.variate, seat, coins, count, table) if measured else 0.0
    _draw(seat, chance, player, count)
    # The hand drawn at the end of a player's last turn is never played.
    wait = player - state.player + (state.players if player < state.player else 0)
    if measured and state.turn + wait < state.turns:
        add_luck(outcome, player, worth(outcome.variate, coins + coins_in(seat, HAND)) - expected)


@inlined
def _begin_turn(state: Record) -> None:
    state.actions, state.buys, state.coins, state.silver_bonus, state.depth = 1, 1, 0, 0, 0
    _push(state, ACTION_PHASE, state.player)


@inlined
def play_treasures(state: Record) -> None:
    """Nothing in the base set makes it worth holding one back."""
    seat = state.seats[unsigned(state.player)]
    state.coins += coins_in(seat, HAND) + (state.silver_bonus if seat.zones[HAND, SILVER] else 0)
    state.silver_bonus = 0
    for card in range(COPPER, GOLD + 1):
        seat.zones[IN_PLAY, card] += seat.zones[HAND, card]
        seat.zones[HAND, card] = seat.zones[SHOWN, card] = 0


@inlined
def _finish(state: Record, outcome: Record) -> None:
    """The most points win; among those, the fewest turns."""
    state.over = True
    best, winners = -(2**31), 0
    for player in range(state.players):
        merit = 2 * score(state.seats[unsigned(player)]) + (player > state.player)
        winners = 1 << player if merit > best else winners | (merit == best) << player
        best = max(best, merit)
    if state.players > 1:
        pay_winners(outcome, state.players, winners)


@inlined
def _clean_up(state: Record, table: Floats, chance: Chance, outcome: Record) -> None:
    player = state.player
    seat = state.seats[unsigned(player)]
    move_all(seat, HAND, DISCARD)
    move_all(seat, IN_PLAY, DISCARD)
    clear(seat.zones[SHOWN])
    state.turn += 1
    if state.supply[PROVINCE] == 0 or state.empty_piles >= 3 or state.turn == state.turns:
        _finish(state, outcome)
        return
    state.player = player + 1 if player + 1 < state.players else 0
    _begin_turn(state)
    _draw_with_luck(state, player, HAND_SIZE, table, chance, outcome)


@inlined
def find_options(state: Record) -> int:
    """The cards that the top task may choose now. Its effect must be a decision."""
    task = top_task(state)
    effect, seat = effect_of(task), state.seats[unsigned(task.player)]
    limit = effect.cost + (COSTS[task.choice] if effect.above_choice and task.choice != NO_CARD else 0)
    if effect.code == effects.CHOOSE:
        if task.left == UNSTARTED:
            task.left, task.chosen = effect.amount, 0
            if effect.amount == effects.PER_EMPTY_PILE:
                task.left = state.empty_piles
            elif effect.amount == effects.DOWN_TO_THREE:
                task.left = max(size_of(seat.zones[HAND]) - 3, 0)
        if task.left == 0:
            return 0
    elif effect.code == effects.BUY:
        limit = state.coins
        if state.buys == 0:
            return 0
    elif state.actions == 0:
        return 0
    present = state.available if effect.source == SUPPLY else set_of(seat.zones[effect.source])
    return present & effect.among & COSTING_UP_TO[min(limit, len(COSTING_UP_TO) - 1)]


@inlined
def _answer(state: Record, action: int) -> None:
    task = top_task(state)
    effect = effect_of(task)
    if action == PASS:
        task.effect, task.left = task.effect + 1, UNSTARTED
        return
    move(state, task.player, action, effect.source, effect.target, effect.public)
    if effect.code == effects.CHOOSE:
        task.left, task.chosen, task.choice = task.left - 1, task.chosen + 1, action
    elif effect.code == effects.BUY:
        state.buys, state.coins = state.buys - 1, state.coins - COSTS[action]
    else:
        state.actions -= 1
        _push(state, ENTRIES[action], state.player)


@inlined
def _pass_to_next_player(state: Record, task: Record) -> None:
    """Hand the rest of the card to the next player whom it affects, or finish it."""
    task.effect, task.left, task.chosen = task.others_at + 1, UNSTARTED, 0
    while True:
        task.player = (task.player + 1) % state.players
        if task.player == state.player:
            state.depth -= 1
            return
        seat = state.seats[unsigned(task.player)]
        reactions = set_of(seat.zones[HAND]) & REACTIONS
        if not (EFFECTS[task.others_at].amount and reactions):
            return
        card = trailing_zeros(reactions)
        seat.zones[SHOWN, card] = max(seat.zones[SHOWN, card], 1)


@inlined
def _carry_out(state: Record, task: Record, table: Floats, chance: Chance, outcome: Record) -> None:
    """One effect that needs no decision."""
    effect, player = effect_of(task), signed(task.player)
    code, seat = effect.code, state.seats[unsigned(player)]
    task.effect += 1
    if code == effects.PLAY_TREASURES:
        play_treasures(state)
    elif code == effects.CLEAN_UP:
        _clean_up(state, table, chance, outcome)
    elif code == effects.PLUS or code == effects.DRAW_PER_CHOICE:
        state.actions += effect.actions
        state.buys += effect.buys
        state.coins += effect.coins
        count = effect.amount if code == effects.PLUS else task.chosen
        _draw_with_luck(state, player, count, table, chance, outcome)
    elif code == effects.END or (code == effects.STOP_UNLESS_CHOSE and task.chosen == 0):
        if task.others_at:
            _pass_to_next_player(state, task)
        else:
            state.depth -= 1
    elif code == effects.EACH_OTHER:
        task.others_at = task.effect - 1
        _pass_to_next_player(state, task)
    elif code == effects.GAIN and state.available & effect.among:
        move(state, player, trailing_zeros(effect.among), effect.source, effect.target, effect.public)
    elif code == effects.LOOK:
        for _ in range(effect.amount):
            top = take_top(seat, chance, player)
            if top != NO_CARD:
                seat.zones[LOOKING, top & CARD_BITS] += 1
                state.known_look = top & CARD_BITS if top & ALL_KNOW else NO_CARD
    elif code == effects.MOVE_ALL:
        if effect.target == HAND and state.known_look != NO_CARD:
            seat.zones[SHOWN, state.known_look] += seat.zones[effect.source, state.known_look]
        move_all(seat, effect.source, effect.target)
    elif code == effects.PLAY_CHOICE and task.chosen > 0:
        for _ in range(effect.amount):
            _push(state, ENTRIES[task.choice], player)
    elif code == effects.SHOW_HAND_UNLESS_CHOSE and task.chosen == 0:
        for card in range(CARD_COUNT):
            seat.zones[SHOWN, card] = seat.zones[HAND, card]
    elif code == effects.SILVER_BONUS:
        state.silver_bonus += 1
    elif code == effects.SKIP_ONCE_HOLDING:
        if size_of(seat.zones[HAND]) >= effect.cost or seat.deck_size + size_of(seat.zones[DISCARD]) == 0:
            task.effect += effect.amount - 1
    elif code == effects.GO_BACK:
        task.effect -= effect.amount + 1


@compiled
def step(state: Record, action: int, table: Floats, chance: Chance, outcome: Record) -> None:
    _answer(state, action)
    while not state.over:
        task = top_task(state)
        effect = effect_of(task)
        if effect.code > effects.BUY:
            _carry_out(state, task, table, chance, outcome)
            continue
        options = find_options(state)
        forced = effect.source == LOOKING and not effect.optional and options & (options - 1) == 0
        if options and not forced:
            state.options = options | effect.optional << PASS
            break
        _answer(state, trailing_zeros(options) if options else PASS)
    if state.players == 1:
        points = score(state.seats[0])
        pay(outcome, 0, points - state.paid)
        state.paid = points


@compiled
def start(state: Record, table: Floats, chance: Chance) -> None:
    """`table` holds the size of each pile. A kingdom of 0 is drawn at random."""
    if state.kingdom == 0:
        wanted = KINGDOM_SIZE
        for card in range(BASIC_COUNT, CARD_COUNT):
            if below(chance, CARD_COUNT - card, _KINGDOM_ADDRESS, 0, card) < wanted:
                state.kingdom |= 1 << card
                wanted -= 1
    state.available = state.kingdom = state.kingdom | (2**BASIC_COUNT - 1)
    for card in range(CARD_COUNT):
        state.supply[card] = table[card] * ((state.kingdom >> card) & 1)
    for player in range(state.players):
        seat = state.seats[unsigned(player)]
        seat.zones[DISCARD, COPPER], seat.zones[DISCARD, ESTATE] = 7, 3
        for index in range(10):
            own(seat, COPPER if index < 7 else ESTATE, -1)
        _draw(seat, chance, player, HAND_SIZE)
    _begin_turn(state)
    play_treasures(state)
    state.stack[0].effect = BUY_PHASE
    state.options = find_options(state) | 1 << PASS
