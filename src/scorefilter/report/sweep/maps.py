"""The jobs' own figures of their fields, for the page."""

import base64
from contextlib import suppress
from pathlib import Path

from scorefilter.report.sweep.groups import Sweep

CAPTIONS = {"maps.png": "Maps", "space_time.png": "Space–time plot", "animation.gif": "Animation"}
SIGNATURES = {"png": b"\x89PNG", "gif": b"GIF8"}
# The page must stay small enough to mail.
MAX_PICTURES, MAX_BYTES = 24, 8 * 2**20


def job_maps(sweep: Sweep, root: Path) -> tuple[list[dict[str, str]], int]:
    """Return the pictures of one job from each row, the stills first, and how many did not fit."""
    pictures: list[dict[str, str]] = []
    room, left_out = MAX_BYTES, 0
    for name, caption in CAPTIONS.items():
        for group in sweep.groups:
            if not group.finished or (folder := group.finished[0].folder) is None:
                continue
            path, kind = folder / "figures" / name, name.rpartition(".")[2]
            with suppress(OSError):
                if path.stat().st_size > room or len(pictures) == MAX_PICTURES:
                    left_out += 1
                elif (data := path.read_bytes()).startswith(SIGNATURES[kind]):
                    room -= len(data)
                    settings = [f"{key}={value}" for key, value in group.values.items()]
                    text = f"{', '.join([caption, *settings])} ({path.relative_to(root)})."
                    encoded = base64.b64encode(data).decode()
                    pictures.append({"caption": text, "format": kind, "data": encoded})
    return pictures, left_out
