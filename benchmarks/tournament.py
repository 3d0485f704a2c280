"""Six agents of known order in two-player Pig: the nearer to 20 that one holds, the stronger it is."""

from vr_agents import Heuristic, tournament

if __name__ == "__main__":
    agents = {f"hold at {total}": Heuristic("hold-at-20", weights=[total]) for total in (20, 13, 10, 7, 4)}
    print(tournament(agents | {"random": "random"}, "VR/Pig-v0", games=1000, progress=False))
