"""The Earth as a sphere."""

import numpy as np

EARTH_RADIUS = 6371.0


def on_sphere(positions: np.ndarray) -> np.ndarray:
    """Return (latitude, longitude) in degrees (..., 2) as points in space (..., 3), in km."""
    latitude, longitude = np.moveaxis(np.radians(positions), -1, 0)
    across = np.cos(latitude)
    unit = [across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)]
    return EARTH_RADIUS * np.stack(unit, -1)


def unrotated(
    positions: np.ndarray, pole_lat: float, pole_lon: float, turn: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the Earth's latitudes and longitudes of positions (..., 2) on a rotated grid.

    Its north pole is at (pole_lat, pole_lon), and the Earth's is at its longitude `turn`.
    """
    x, y, z = np.moveaxis(on_sphere(positions - np.array([0, turn])), -1, 0)
    sin, cos = np.sin(np.radians(pole_lat)), np.cos(np.radians(pole_lat))
    across = sin * x - cos * z
    latitude = np.arctan2(cos * x + sin * z, np.hypot(across, y))
    return np.degrees(latitude), pole_lon + 180 + np.degrees(np.arctan2(y, across))
