"""What `kachel channels` writes: a tile's forest in the work folder, and the layer of lines."""

from pathlib import Path

import numpy as np
import shapely

from data_catalog.cache.store import atomic
from data_catalog.writers.lines.package import write_lines
from models.geometry.frame import MapFrame
from models.lines.channels.graph import Graph
from models.lines.channels.streams import Streams

LAYER = "channels"


def save_graph(path: Path, graph: Graph) -> None:
    """Stores a graph as an .npz file."""
    with atomic(path) as temporary:
        np.savez(temporary, nodes=graph.nodes, edges=graph.edges)


def load_graph(path: Path) -> Graph:
    """Reads what `save_graph` stored."""
    with np.load(path) as stored:
        return Graph(stored["nodes"], stored["edges"])


def write_channels(
    path: Path, streams: Streams, frame: MapFrame, has_heights: bool, seed: int
) -> None:
    """Writes a GeoPackage. An image has `contrast` for `depth`, `fall` and `catchment`."""
    if has_heights:
        relief = {
            "depth": streams.depth.round(3),
            "fall": streams.fall.round(3),
            "catchment": streams.catchment.round(),
        }
    else:
        relief = {"contrast": streams.depth}
    columns = {
        "id": np.arange(1, len(streams.lines) + 1),
        "flows_into": streams.downstream + 1,
        "tree": streams.tree,
        "stream_order": streams.order,
        "direction": np.degrees(streams.bearing).round(1) % 360,
        "width": streams.width.round(3),
        "length": shapely.length(streams.lines).astype(float).round(3),
        **relief,
        "score": streams.score.round(3),
    }
    write_lines(path, LAYER, streams.lines, columns, frame, metadata={"KACHEL_SEED": str(seed)})
