"""A raw scene's RPCs: in the TIFF, or beside it as .RPB, _RPC.TXT, DIMAP XML or OSSIM's .geom."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import rasterio

from data_catalog.tables import parse_number
from data_catalog.text import read_text
from models.errors import InputError
from models.sensors.rpc import Rpc

AXES = ("LONG", "LAT", "HEIGHT", "SAMP", "LINE")
POLYNOMIALS = ("SAMP_NUM_COEFF", "SAMP_DEN_COEFF", "LINE_NUM_COEFF", "LINE_DEN_COEFF")
RPC00A_IN_B_ORDER = (0, 1, 2, 3, 4, 5, 6, 8, 9, 10, 7, 11, 14, 17, 12, 15, 18, 13, 16, 19)
CURE = "Use the RPC file as the provider delivered it."


def find_rpc(path: Path, dataset: rasterio.DatasetReader) -> Rpc | None:
    if sidecar := _sidecar(path):
        rpc = read_rpc_file(sidecar)
    elif embedded := dataset.tags(ns="RPC"):
        fields = {key: value.split()[0] for key, value in embedded.items() if value.strip()}
        fields |= {
            f"{key}_{n}": value for key in POLYNOMIALS for n, value in enumerate(embedded.get(key, "").split(), 1)
        }
        rpc = _from_fields(fields, path)
    else:
        return None
    # A crop made by Orfeo Toolbox keeps the whole scene's RPCs, and its offset where a geotransform would be.
    crop = dataset.transform
    if not dataset.crs and (crop.a, crop.b, crop.d, crop.e) == (1, 0, 0, 1):
        return _moved(rpc, -crop.c, -crop.f)
    return rpc


def _moved(rpc: Rpc, samples: float, lines: float) -> Rpc:
    return replace(rpc, offsets=(*rpc.offsets[:3], rpc.offsets[3] + samples, rpc.offsets[4] + lines))


def _sidecar(path: Path) -> Path | None:
    beside = {file.name.casefold(): file for file in path.parent.iterdir()}
    stem = path.stem.casefold()
    product = stem.removeprefix("img_").removesuffix("_r1c1")
    for name in (
        f"{stem}.rpb",
        f"{stem}_rpc.txt",
        f"{stem}.rpc",
        f"{stem}.geom",
        f"rpc_{product}.xml",
        f"{stem}_rpc.xml",
    ):
        if name in beside:
            return beside[name]
    if f"{stem}.xml" in beside and "<Inverse_Model" in read_text(beside[f"{stem}.xml"]):
        return beside[f"{stem}.xml"]
    # A DIMAP file under another name is this scene's only if neither could belong to anything else.
    dimap = [file for name, file in beside.items() if name.startswith("rpc_") and name.endswith(".xml")]
    rasters = [name for name in beside if name.endswith((".tif", ".tiff", ".jp2"))]
    return dimap[0] if len(dimap) == len(rasters) == 1 else None


def read_rpc_file(path: Path) -> Rpc:
    text = read_text(path).strip()
    if text.startswith("<"):
        return _from_dimap(text, path)
    if re.search(r"lineNumCoef\s*=", text, re.IGNORECASE):
        return _from_fields(_rpb_fields(text), path)
    fields = {key.upper(): value for key, value in re.findall(r'^\s*"?(\w+)\s*:[ \t]*([^\s"]+)', text, re.MULTILINE)}
    if "LINE_NUM_COEFF_00" in fields:  # .geom counts from 0
        order = RPC00A_IN_B_ORDER if fields.get("POLYNOMIAL_FORMAT", "").upper() == "A" else range(20)
        fields |= {f"{key}_{n}": fields.get(f"{key}_{k:02}", "") for key in POLYNOMIALS for n, k in enumerate(order, 1)}
    return _from_fields(fields, path)


def _rpb_fields(text: str) -> dict[str, str]:
    values = {key.casefold(): value.strip() for key, value in re.findall(r"(\w+)\s*=([^;=]*);", text)}
    fields = {f"{axis}_OFF": values.get(f"{axis.lower()}offset", "") for axis in AXES}
    fields |= {f"{axis}_SCALE": values.get(f"{axis.lower()}scale", "") for axis in AXES}
    for key in POLYNOMIALS:
        terms = values.get(key.replace("_", "").lower()[:-1], "").strip("()").split(",")
        fields |= {f"{key}_{n}": term for n, term in enumerate(terms, 1)}
    return fields


def _from_dimap(text: str, path: Path) -> Rpc:
    try:
        root = ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise InputError(path, f"it is not valid XML ({error})", CURE) from None
    # Pléiades Neo names the ground-to-image model differently, and counts pixels from 0 where the others count from 1.
    neo = root.find(".//{*}Global_RFM/{*}GroundtoImage_Values") is not None
    parts = ("GroundtoImage_Values" if neo else "Inverse_Model", "RFM_Validity")
    leaves = [leaf for part in parts for leaf in root.findall(f".//{{*}}Global_RFM/{{*}}{part}/*")]
    rpc = _from_fields({leaf.tag.rpartition("}")[2]: leaf.text or "" for leaf in leaves}, path)
    return rpc if neo else _moved(rpc, -1, -1)


def _from_fields(fields: Mapping[str, str], path: Path) -> Rpc:
    def number(key: str) -> float:
        if not fields.get(key, "").strip():
            raise InputError(path, f"its RPCs lack {key}", CURE)
        return parse_number(fields[key], str(path), key)

    rpc = Rpc(
        tuple(number(f"{axis}_OFF") for axis in AXES),
        tuple(number(f"{axis}_SCALE") for axis in AXES),
        tuple(tuple(number(f"{key}_{n}") for n in range(1, 21)) for key in POLYNOMIALS),
    )
    if not all(rpc.scales) or not np.any(rpc.coefficients, axis=1).all():
        raise InputError(path, "its RPCs have a scale or a whole polynomial of zero", CURE)
    return rpc
