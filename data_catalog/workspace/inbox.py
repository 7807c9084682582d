"""What lies in the inbox, grouped into deliveries, and which of them have finished arriving."""

import contextlib
import hashlib
import time
from dataclasses import dataclass
from pathlib import Path

import psutil

from data_catalog.masks import PLANET_ITEM, is_mask
from data_catalog.rasters import SUFFIXES
from data_catalog.sources import is_item, local_assets
from data_catalog.stac import checksum

UNFINISHED = (".part", ".partial", ".tmp", ".temp", ".crdownload", ".filepart", ".download", "~")
LITTER = ("thumbs.db", "desktop.ini")
LONGEST_WAIT_S = 30  # within a run. What needs longer is left for the next
PATIENCE_S = 3600  # with a sidecar that has no scene, or an item that lacks an asset


@dataclass(frozen=True)
class Arrival:
    paths: tuple[Path, ...]  # in the inbox. The first is the scene, item or folder, and the rest belong to it
    incomplete: bool = False

    @property
    def files(self) -> list[Path]:
        return [
            file
            for path in self.paths
            for file in (sorted(path.rglob("*")) if path.is_dir() else [path])
            if file.is_file()
        ]

    def state(self) -> list[tuple]:
        """Empty if it changes under our hands."""
        with contextlib.suppress(OSError):
            return [(max(s.st_mtime, s.st_ctime), s.st_size) for s in map(Path.stat, (*self.paths, *self.files))]
        return []

    def content(self) -> str:
        """The same for the same pixels under any name."""
        files = [file for file in self.files if _is_scene(file)] or self.files
        return hashlib.sha256("".join(sorted(map(checksum, files))).encode()).hexdigest()[:16]


def _is_scene(path: Path) -> bool:
    return path.suffix.lower() in SUFFIXES and not is_mask(path) and not path.name.startswith(".")


def _belongs(file: Path, scene: Path) -> bool:
    name, stem = file.name.casefold(), scene.stem.casefold()
    item = PLANET_ITEM.match(stem)
    prefixes = (
        f"{stem}.",
        f"{stem}_",
        f"rpc_{stem.removeprefix('img_').removesuffix('_r1c1')}.",
        *([item[0] + "_"] if item else []),
    )
    return name.lstrip(".").startswith(prefixes)


def arrivals(inbox: Path) -> list[Arrival]:
    entries = [
        path
        for path in sorted(inbox.iterdir())
        if path.name.casefold() not in LITTER and not path.name.startswith("._")
    ]
    left = [path for path in entries if not path.name.startswith(".")]
    found = []

    def claim(paths: list[Path], incomplete: bool = False) -> None:
        found.append(Arrival(tuple(paths), incomplete))
        left[:] = [path for path in left if path not in paths]

    for item in [path for path in left if path.suffix.lower() == ".json" and is_item(path)]:
        assets = [asset.resolve() for asset in local_assets(item)]
        own = [path for path in left if path != item and any(asset.is_relative_to(path.resolve()) for asset in assets)]
        claim([item, *own], incomplete=not all(asset.exists() for asset in assets))
    # The longest name first, so that a_2.RPB goes with a_2.tif and not with a.tif.
    for scene in sorted(
        (path for path in left if path.is_file() and _is_scene(path)), key=lambda path: -len(path.stem)
    ):
        claim([scene, *(path for path in left if path.is_file() and not _is_scene(path) and _belongs(path, scene))])
    for rest in [path for path in left if not path.name.endswith(UNFINISHED)]:
        files = Arrival((rest,)).files
        claim(
            [rest],
            incomplete=rest.suffix.lower() != ".zip"
            and not any(_is_scene(f) or is_item(f) for f in files if f.suffix.lower() in (*SUFFIXES, ".json")),
        )
    return sorted(found, key=lambda arrival: arrival.paths)


def settled(inbox: Path, settle_s: float) -> tuple[list[Arrival], int]:
    """Those that nothing has changed for `settle_s` and nothing is writing; and how many others there are."""
    before = {arrival: arrival.state() for arrival in arrivals(inbox)}
    if not before:
        return [], 0
    began = time.time()
    newest = max((max(state)[0] for arrival, state in before.items() if state and not arrival.incomplete), default=0)
    time.sleep(min(max(newest + settle_s - began, 0), settle_s, LONGEST_WAIT_S))
    writing, ready, present = _open_for_writing(), [], arrivals(inbox)
    for arrival in present:
        state, files = arrival.state(), arrival.files
        if (
            not state
            or state != before.get(arrival)
            or any(f.name.endswith(UNFINISHED) or str(f.resolve()) in writing for f in files)
        ):
            continue
        # The sender's clock may be ahead of ours, so what we watched counts too.
        if time.time() - min(max(state)[0], began) >= (PATIENCE_S if arrival.incomplete else settle_s - 0.01):
            ready.append(arrival)
    return ready, len(present) - len(ready)


def _open_for_writing() -> set[str]:
    """As far as the system tells us. A copy that has stalled does not change either."""
    paths: set[str] = set()
    for process in psutil.process_iter():
        with contextlib.suppress(psutil.Error, OSError):
            paths |= {file.path for file in process.open_files() if getattr(file, "mode", "w") != "r"}
    return paths
