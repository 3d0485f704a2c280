"""`vr export`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from vr_agents.model.learned import Model


def export_command(
    model: Annotated[Path, Argument(help="A model's file, or the folder that vr learn wrote.")],
    path: Annotated[Path, Argument(help="The file to write, such as policy.onnx.")],
    masks: Annotated[
        bool | None, Option(help="Whether it takes an action_mask. Default: as in its env.")
    ] = None,
) -> None:
    """Write a model's policy as ONNX, which runs where this package is not installed."""
    Model.load(model).export(path, masks=masks)
    print(f"Wrote {path}")
