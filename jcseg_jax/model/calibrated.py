"""The calibrations of one set of scores."""

from typing import NamedTuple

from jcseg_jax.calibration.calibration import Calibration


class Calibrated(NamedTuple):
    calibrations: dict[str, Calibration]
    temperatures: dict[str, float]  # for each calibration, if there were labels to fit them to
    head_alone: "Calibrated | None" = None  # the same without the regions' scores, for an export

    def without_sharpening(self) -> "Calibrated":
        """For a head that has seen the images it was calibrated on, and is too right there."""
        return self._replace(temperatures={n: max(t, 1.0) for n, t in self.temperatures.items()})
