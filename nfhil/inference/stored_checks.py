"""Checks of an outcome on a board with stored beams, from the readings alone, whatever the strategy."""

import math
from dataclasses import replace

import numpy as np

from nfhil.codebook.stored import StoredBeams
from nfhil.inference.evidence import Readings
from nfhil.inference.outcome import Estimate
from nfhil.inference.stored_powers import LOBE, StoredPowers, rows_of
from nfhil.inference.table_match import TableMatch
from nfhil.model.geometry import Position
from nfhil.model.grid import Region
from nfhil.model.stored_patterns import MeasuredPatterns
from nfhil.model.types import Reals
from nfhil.warning import RunWarning

_FEWEST_READINGS = 4
_LEAST_CONTRAST = 1.5  # in amplitude
_WORRYING_GAIN, _WORRYING_PROBABILITY = 10 ** (-1.8 / 10), 0.3
_MOST_MISFIT, _MOST_SHORTFALL = 0.12, 0.3  # of the strongest amplitude
_EDGE_BEAMWIDTHS = 0.1

Findings = tuple[list[RunWarning], Estimate | None, bool]  # the last is whether the model fits


def judge_stored(
    array: StoredBeams, region: Region, row: int, readings: Readings, spread: float | None
) -> Findings:
    """`row` is the final beam's, and `spread` that of its amplitude, if a final check has read it."""
    patterns, amplitudes = array.geometry, readings.amplitudes
    if spread is None and amplitudes.max() <= _LEAST_CONTRAST * amplitudes.min():
        return [RunWarning("no-signal")], None, False
    if not patterns.is_measured or len(amplitudes) < _FEWEST_READINGS:
        return _judge_by_list(patterns, row, readings)
    match = TableMatch(patterns, region)
    match.add(rows_of(readings), amplitudes)
    noise = max(spread or 0, StoredPowers.of(patterns.aims, readings).noise()) / math.sqrt(readings.scale)
    if not fits_table(match, noise):
        return [RunWarning("table-misfit")], None, False
    gains, probabilities = match.gains(row)
    point, deviation = match.location()
    if probabilities[gains < _WORRYING_GAIN].sum() > _WORRYING_PROBABILITY:
        warnings = [RunWarning("unsettled", loss_db=max(-10 * math.log10(gains @ probabilities + 1e-3), 2))]
    elif (deviation * patterns.resolving_power)[:2].max() > 1:
        return [], None, True  # the beam serves two places that read alike
    else:
        # A sidelobe of a receiver beyond the edge passes for a main lobe that the edge cuts off, but loosely.
        is_tight = np.std(match.residuals()) < math.hypot(_MOST_MISFIT / 3, 1.5 * noise)
        warnings = _edge_warnings(patterns, point, _EDGE_BEAMWIDTHS if is_tight else 1)
    # The table's own steps and errors leave this much, however well it fits.
    deviation = np.hypot(deviation, 0.03 * patterns.beamwidth)
    is_resolved = bool(deviation[2] < 0.2 * min(point[2], np.ptp(match.points[:, 2])))
    return warnings, replace(Estimate.around(point, deviation), range_resolved=is_resolved), True


def fits_table(match: TableMatch, noise: float = 0.0, strongest: float = 1.0) -> bool:
    """`noise` is the deviation of one amplitude, on the scale of the `strongest`."""
    residuals = match.residuals()
    is_close = math.sqrt(np.mean(residuals**2)) < math.hypot(_MOST_MISFIT * strongest, 1.5 * noise)
    # A reflection may add to any beam. But a lobe that is narrower than the table's is a sidelobe.
    return is_close and -residuals.min() < math.hypot(_MOST_SHORTFALL * strongest, 4 * noise)


def _judge_by_list(patterns: MeasuredPatterns, row: int, readings: Readings) -> Findings:
    powers, aims = StoredPowers.of(patterns.aims, readings), patterns.aims
    aim = int(aims.of_beam[row])
    if not powers.count(row):
        return [], None, True
    warnings = _edge_warnings(patterns, aims.points[aim], _EDGE_BEAMWIDTHS)
    if powers.of_beam[row] < LOBE * powers.of_beam.max():
        loss_db = 10 * math.log10(powers.of_beam.max() / max(powers.of_beam[row], 1e-300))
        warnings = [RunWarning("unsettled", loss_db=loss_db)]
    elif (rival := powers.second_lobe(aim)) is not None:
        number, place = int(patterns.numbers[aims.beam[rival]]), Position.at(aims.points[rival])
        warnings = [RunWarning("second-lobe", beam=number, angle_deg=place.angle_deg)]
    return warnings, Estimate.at(powers.centre(aim)), True


def _edge_warnings(patterns: MeasuredPatterns, point: Reals, beamwidths: float) -> list[RunWarning]:
    low, high = patterns.span
    margins = np.minimum(point - low, high - point) * patterns.resolving_power
    has_inside = [len(np.unique(column.round(3))) > 2 for column in patterns.table.points.T]
    is_at_edge = (margins < beamwidths) & patterns.axes & has_inside
    return [RunWarning("edge-of-beams")] if is_at_edge[:2].any() else []
