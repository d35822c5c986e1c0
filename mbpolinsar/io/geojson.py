"""GeoJSON features as the rows of a table."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from mbpolinsar.errors import InputError
from mbpolinsar.io.shots import NotShotsError


def feature_rows(text: str, path: Path) -> tuple[list[list[str]], str]:
    """A header and a row for each feature, with its point as "geometry"; and their CRS."""
    try:
        collection = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}.") from None
    if not isinstance(collection, dict) or not isinstance(collection.get("features"), list):
        raise NotShotsError(f"{path} is no GeoJSON FeatureCollection. Give one of points.")
    try:
        records = [
            (feature.get("properties") or {}) | {"geometry": _point(feature.get("geometry"))}
            for feature in collection["features"]
        ]
        # The standard has only WGS 84, but GDAL names any other system as its forerunner did.
        crs = collection["crs"]["properties"]["name"] if collection.get("crs") else "EPSG:4326"
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise InputError(f"{path} has a feature or a crs that cannot be read: {error}.") from None
    header = list(dict.fromkeys(["geometry", *(key for record in records for key in record)]))
    return [header, *([str(record.get(key, "")) for key in header] for record in records)], crs


def _point(geometry: dict[str, Any] | None) -> str:
    """Well-known text. A polygon, such as a footprint or a plot, stands for its middle."""
    if not geometry or not geometry["coordinates"]:
        return ""
    if geometry["type"] == "Polygon":
        x, y = np.mean(geometry["coordinates"][0][:-1], axis=0)[:2]
    elif geometry["type"] == "Point":
        x, y = geometry["coordinates"][:2]
    else:
        raise ValueError(f"a shot is a Point or a Polygon, not a {geometry['type']}")
    return f"POINT ({x} {y})"
