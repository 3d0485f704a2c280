"""`vr list`."""

import gymnasium

from vr_agents.cli.parsing import BANDITS, PLANNERS, SEARCH_BOT, TRAINED
from vr_envs.core.game import build_game
from vr_envs.core.registry import OPENSPIEL, aec_games


def list_command() -> None:
    """Show the envs, their heuristics, and the agents that `--agent` takes."""
    print("Envs, and the heuristics that --agent takes in each:")
    for env_id, spec in gymnasium.registry.items():
        if env_id.startswith("VR/"):
            game = spec.kwargs.get("game")
            heuristics = ", ".join(build_game(game, {}).heuristic_names()) if game else "random"
            apis = "Gymnasium, PettingZoo" if env_id in (*aec_games, OPENSPIEL) else "Gymnasium"
            print(f"  {env_id:26}{apis:24}{heuristics}")
    print("\nAgents:")
    for name, (_, description) in (PLANNERS | BANDITS).items():
        print(f"  {name:16}{description}")
    for name, description in TRAINED.items():
        print(f"  {name:16}{description}; trained first")
    print(f"  {'pretrained':16}the model that is shipped for the game; uct:model=pretrained searches on it")
    print(f"  {'model:path=P':16}the model in a file or folder; uct:model=P searches on it")
    print(f"  {'mcraise':16}the poker player of Kocsis and Szepesvári, for Omaha Hi-Lo")
    print(f"  {SEARCH_BOT:16}OpenSpiel's own search, in {OPENSPIEL}")
    print("\nSettings follow the name: --agent uct:crn=stream,antithetic=true")
