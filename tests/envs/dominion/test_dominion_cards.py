"""Each kingdom card, played in a hand-built position."""

import numpy as np
import pytest
from helpers import started_aec

from vr_envs.dominion.cards import KINGDOM

NAMES = [card.name for card in KINGDOM]
DECK = ["Estate", "Duchy", "Province", "Curse", "Estate", "Duchy"]


class Table:
    """Player 0 is in its action phase. Lists of names are given as one string, with _ for a space."""

    def __init__(self, hand, deck=DECK, discard="", *rivals, trash=""):
        def cards(names):
            return [name.replace("_", " ") for name in names.split()] if isinstance(names, str) else names

        seats = [
            {"hand": hand, "deck": deck, "discard": discard},
            *(rivals or [{"hand": "", "deck": DECK[:2]}]),
        ]
        seats = [{zone: cards(names) for zone, names in seat.items()} for seat in seats]
        used = {name for seat in seats for names in seat.values() for name in names} | set(cards(trash))
        kingdom = sorted(NAMES, key=lambda name: (name not in used, name not in ("Smithy", "Market")))[:10]
        position = {"players": seats, "kingdom": kingdom, "trash": cards(trash)}
        self.env = started_aec("VR/Dominion-v0", position, players=len(seats), kingdom="random")

    def play(self, *names):
        for name in names:
            self.env.step(self.env.action_names.index(name))
        return self

    def options(self):
        return {self.env.action_names[action] for action in np.flatnonzero(self.env.action_masks())}

    def __getitem__(self, key):
        return self.env.position[key]

    def zone(self, name, player=0):
        return " ".join(self["players"][player][name])


@pytest.mark.parametrize(
    ("card", "cards", "actions", "buys", "coins"),
    [
        ("Moat", 2, 0, 1, 0),
        ("Village", 1, 2, 1, 0),
        ("Smithy", 3, 0, 1, 0),
        ("Festival", 0, 2, 2, 2),
        ("Laboratory", 2, 1, 1, 0),
        ("Market", 1, 1, 2, 1),
        ("Merchant", 1, 1, 1, 0),
        ("Harbinger", 1, 1, 1, 0),
        ("Poacher", 1, 1, 1, 1),
        ("Council Room", 4, 0, 2, 0),
        ("Witch", 2, 0, 1, 0),
        ("Militia", 0, 0, 1, 2),
        ("Cellar", 0, 1, 1, 0),
    ],
)
def test_what_a_card_adds(card, cards, actions, buys, coins):
    table = Table([card]).play(card)
    assert sorted(table["players"][0]["hand"]) == sorted(DECK[:cards])
    assert (table["actions"], table["buys"], table["coins"], table["phase"]) == (actions, buys, coins, "buy")


def test_costs():
    by_cost = {
        2: "Cellar Chapel Moat",
        3: "Harbinger Merchant Vassal Village Workshop",
        4: "Bureaucrat Gardens Militia Moneylender Poacher Remodel Smithy ThroneRoom",
        5: "Bandit CouncilRoom Festival Laboratory Library Market Mine Sentry Witch",
        6: "Artisan",
    }
    expected = {name: cost for cost, names in by_cost.items() for name in names.split()}
    assert {card.name.replace(" ", ""): card.cost for card in KINGDOM} == expected


def test_cellar_draws_after_discarding():
    table = Table("Cellar Curse Curse Estate").play("Cellar", "Curse", "Curse", "pass")
    assert (table.zone("hand"), table.zone("discard")) == ("Estate Estate Duchy", "Curse Curse")
    assert Table("Cellar Curse", "").play("Cellar", "Curse").zone("hand") == "Curse"


def test_chapel_trashes_up_to_four():
    table = Table("Chapel" + " Curse" * 5).play("Chapel", *["Curse"] * 4)
    assert (table["trash"], table["phase"]) == (["Curse"] * 4, "buy")
    assert Table("Chapel Curse").play("Chapel", "pass")["trash"] == []


@pytest.mark.parametrize("attack", ["Militia", "Witch", "Bandit", "Bureaucrat"])
def test_moat_blocks_attacks_for_its_holder_alone(attack):
    rival = {"hand": "Estate Copper Copper Copper", "deck": "Gold Copper"}
    table = Table(attack, DECK, "", rival | {"hand": rival["hand"] + " Moat"}, rival)
    before = table["players"]
    table.play(attack)
    while table.env.agent_selection == "player_2":
        table.play("Estate")
    assert table["players"][1] == before[1] | {"shown": ["Moat"]}
    assert table["players"][2] != before[2]


def test_harbinger_may_put_a_discard_on_top():
    table = Table("Harbinger", DECK, "Gold Curse").play("Harbinger")
    assert table.options() == {"Gold", "Curse", "pass"}
    assert table.play("Gold").zone("deck").startswith("Gold Duchy")


def test_merchants_pay_on_the_first_silver_only():
    assert Table("Merchant Merchant Silver Silver").play("Merchant", "Merchant")["coins"] == 6
    assert Table("Merchant Gold").play("Merchant")["coins"] == 3


def test_vassal_may_play_the_discarded_action():
    table = Table("Vassal", ["Smithy", *DECK]).play("Vassal", "Smithy")
    assert (table["coins"], table.zone("in_play"), table.zone("hand")) == (
        2,
        "Vassal Smithy",
        "Estate Duchy Province",
    )
    assert Table("Vassal", "Smithy").play("Vassal", "pass").zone("discard") == "Smithy"
    assert Table("Vassal", "Gold").play("Vassal").zone("discard") == "Gold"


def test_workshop_must_gain_a_card_costing_up_to_four():
    table = Table("Workshop").play("Workshop")
    assert "Smithy" in table.options()
    assert not {"Duchy", "Market", "pass"} & table.options()
    assert table.play("Smithy").zone("discard") == "Smithy"


def test_bureaucrat():
    table = Table("Bureaucrat", DECK, "", {"hand": "Gardens Estate Curse"}, {"hand": "Copper Curse"}).play(
        "Bureaucrat"
    )
    assert (table.env.agent_selection, table.options()) == ("player_1", {"Gardens", "Estate"})
    table.play("Gardens")
    assert (table.zone("deck").split()[0], table.zone("deck", 1), table.zone("known", 1)) == (
        "Silver",
        "Gardens",
        "all",
    )
    assert table.zone("shown", 2) == "Copper Curse"


@pytest.mark.parametrize(("coppers", "points"), [(7, 0), (8, 2), (17, 2), (18, 4)])
def test_gardens_count_tens_of_cards(coppers, points):
    table = Table("Gardens Gardens", ["Copper"] * coppers, "", {"hand": ""})
    assert f"player_0: {points} points" in table.env.match.describe()


def test_militia_makes_each_rival_discard_down_to_three():
    table = Table("Militia", DECK, "", {"hand": "Gold Gold Gold Copper Estate"}, {"hand": "Gold Gold"}).play(
        "Militia"
    )
    assert table.options() == {"Gold", "Copper", "Estate"}
    table.play("Estate", "Copper")
    assert (table.zone("hand", 1), table.zone("hand", 2), table.env.agent_selection) == (
        "Gold Gold Gold",
        "Gold Gold",
        "player_0",
    )


def test_moneylender_pays_only_for_a_copper():
    assert Table("Moneylender Copper Silver").play("Moneylender").options() == {"Copper", "pass"}
    assert Table("Moneylender Copper").play("Moneylender", "Copper")["coins"] == 3
    assert Table("Moneylender Copper").play("Moneylender", "pass")["coins"] == 1
    assert Table("Moneylender").play("Moneylender")["coins"] == 0


def test_poacher_discards_for_each_empty_pile():
    table = Table("Poacher Gold Duchy", DECK, trash="Smithy " * 10 + "Market " * 10).play("Poacher", "Duchy")
    assert table.options() == {"Gold", "Estate"}
    assert table.play("Estate")["coins"] == 4


def test_remodel_gains_up_to_two_more():
    table = Table("Remodel Gold Estate").play("Remodel")
    assert table.options() == {"Gold", "Estate"}
    assert table.play("Gold", "Province").zone("discard") == "Province"
    assert {"Smithy", "Market"} & Table("Remodel Estate").play("Remodel", "Estate").options() == {"Smithy"}
    assert Table("Remodel").play("Remodel")["phase"] == "buy"


def test_throne_room_plays_twice_and_nests():
    table = Table("Throne_Room Throne_Room Festival Moat").play(
        "Throne Room", "Throne Room", "Festival", "Moat"
    )
    assert (table["actions"], table["coins"], len(table["players"][0]["hand"])) == (4, 4, 4)
    assert Table("Throne_Room Witch").play("Throne Room", "Witch").zone("discard", 1) == "Curse Curse"
    assert Table("Throne_Room Smithy").play("Throne Room", "pass").zone("hand") == "Smithy"


def test_bandit_trashes_one_treasure_that_is_not_copper():
    rivals = [{"hand": "", "deck": deck} for deck in ("Gold Silver", "Copper Silver", "Copper Estate")]
    table = Table("Bandit", DECK, "", *rivals).play("Bandit")
    assert (table.env.agent_selection, table.options()) == ("player_1", {"Gold", "Silver"})
    table.play("Silver")
    assert [table.zone("discard", player) for player in range(4)] == [
        "Gold",
        "Gold",
        "Copper",
        "Copper Estate",
    ]
    assert table["trash"] == ["Silver", "Silver"]


def test_council_room_gives_rivals_a_card_despite_moat():
    assert (
        Table("Council_Room", DECK, "", {"hand": "Moat", "deck": "Gold"}).play("Council Room").zone("hand", 1)
        == "Gold Moat"
    )


def test_library_draws_to_seven_and_may_skip_actions():
    table = Table("Library Curse Curse Curse Curse", "Smithy Market Estate Duchy Gold").play(
        "Library", "Smithy", "pass"
    )
    assert (table.zone("hand"), table.zone("discard"), table.zone("deck")) == (
        "Estate Duchy Curse Curse Curse Curse Market",
        "Smithy",
        "Gold",
    )
    # What is set aside is not shuffled back in.
    assert Table("Library", "Smithy", "Estate").play("Library", "Smithy").zone("hand") == "Estate"


def test_mine_upgrades_a_treasure_into_the_hand():
    table = Table("Mine Copper Estate").play("Mine")
    assert table.options() == {"Copper", "pass"}
    assert table.play("Copper").options() == {"Copper", "Silver"}
    assert Table("Mine Silver").play("Mine", "Silver", "Gold")["coins"] == 3


def test_sentry_trashes_discards_or_reorders():
    table = Table("Sentry").play("Sentry", "Duchy", "pass", "Province")
    assert (table["trash"], table.zone("discard"), table.zone("hand"), table["actions"]) == (
        ["Duchy"],
        "Province",
        "Estate",
        1,
    )
    table = Table("Sentry").play("Sentry", "pass", "pass", "Duchy")
    assert (table.zone("deck").split()[:3], table.zone("known")) == (
        ["Province", "Duchy", "Curse"],
        "owner owner",
    )


def test_witch_curses_in_turn_order_while_curses_last():
    table = Table("Witch", "", "", {"hand": ""}, {"hand": ""}, trash="Curse " * 19).play("Witch")
    assert (table.zone("discard", 1), table.zone("discard", 2)) == ("Curse", "")


def test_artisan_gains_to_hand_then_puts_one_back():
    table = Table("Artisan Estate").play("Artisan")
    assert {"Market", "Gold"} & table.options() == {"Market"}
    table.play("Market", "Estate")
    assert (table.zone("hand"), table.zone("deck").split()[:2]) == ("Market", ["Estate", "Estate"])


@pytest.mark.parametrize("card", ["Library", "Smithy"])
def test_a_card_that_all_knew_was_on_top_stays_known_in_hand(card):
    table = Table(card)
    position = table.env.position
    position["players"][0]["known"] = ["all"]
    table.env.reset(options={"position": position})
    assert table.play(card).zone("shown") == "Estate"
