"""Warnings. Each is a record with a stable code, and becomes words only when it is shown."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

UNCODED = "uncoded"  # for a warning that was stored before there were codes

# Each code's cause and remedy. A code is public, and so never changes its meaning.
WORDS = {
    # The bench
    "clipping": (
        "The receiver clips, so strong beams read too low and look alike.",
        "Lower its gain, or the signal.",
    ),
    "drift": (
        "The level drifted by {change_db} dB during the run, so early and late readings do not compare well.",
        "Let the equipment warm up, and keep the room still.",
    ),
    "fading": (
        "The level is fading: under one beam it swings by {swing_db:.0f} dB within seconds, so the "
        "readings are less certain.",
        "Keep people and things from moving near the path.",
    ),
    "low-contrast": (
        "The trial beams differ by only {contrast_db:.1f} dB.",
        "Unless a direct path or the noise floor explains that, check the meter's unit.",
    ),
    "interferer": (
        "The tone wandered up to an interferer or the radio's DC offset, so some readings may be too low.",
        "Move the tone further from it.",
    ),
    "tone-mismatch": (
        "receiver.tone_hz is {stated_hz:g}, and what follows the beam is {found}, so that was read.",
        "{remedy}",
    ),
    "tile-silent": (
        "{boards}: reversing its phases makes next to no difference to the power, so the beam lacks it.",
        "Check its latch and its RF cable, and that nothing shades it.",
    ),
    "sample-rate": ("{cause}", ""),
    "device-unclosed": ("{cause}", ""),
    "not-parked": ("{cause}", ""),
    # Breaks in a run
    "rescaled": (
        "The set-up has changed {when}: the level was {change_db:+.1f} dB from before, so later readings "
        "were scaled to match.",
        "",
    ),
    "started-afresh": ("{cause} The {part} was started afresh.", ""),
    "other-beams": (
        "From measurement {number} on, the strategy asked for other beams than the journal holds, as another "
        "version or machine may. Those were measured afresh.",
        "",
    ),
    "scale-lost": ("{cause} Earlier readings do not compare with later ones.", ""),
    "already-complete": ("This run was already complete, so nothing was touched.", ""),
    # Searches
    "no-signal": (
        "No clear signal: the best beam does not stand out from the others, so it is only a guess.",
        "The readings may be noise, the receiver may be outside the region, or the array may need "
        "calibration.",
    ),
    "model-misfit": (
        "The model {finding} the readings, and the beam may be about {loss_db:.0f} dB short of the best.",
        "The array may need calibration (`nfhil calibrate --at auto` learns its wiring too) or a manifold; "
        "or reflections or noise are strong, or the receiver is outside the region. With no budget, the "
        "adaptive strategy fits the whole channel.",
    ),
    "miswired": (
        "The model does not fit the readings, and another wiring does: {found}. So no position is given, and "
        "the beam may be short. `nfhil check BENCH --at=PLACE` confirms it.",
        "{remedy}",
    ),
    "wiring-doubtful": (
        "The readings put the receiver outside the region. With another channel order or phase sign it would "
        "be inside, and they would fit a little better. So the position may be mirrored, and the beam short.",
        "Check the wiring with `nfhil check BENCH --at=PLACE`. If that is right, widen [region].",
    ),
    "outside-region": (
        "The readings fit a receiver outside the region better, near {angle_deg:.0f} degrees and "
        "{range_m:.2g} m, so the beam may be about {loss_db:.0f} dB short.",
        "Widen [region], or check the calibration.",
    ),
    "unsettled": (
        "The readings do not settle on this beam: it may be about {loss_db:.0f} dB short of the best.",
        "Raise the signal or the budget, or use the adaptive strategy.",
    ),
    "dropout": (
        "{count} readings in a row are far weaker than the others explain, so the beam may be on a sidelobe. "
        "The signal may have dropped out, or the model may not fit.",
        "Keep the path clear, and train again.",
    ),
    "missed-receiver": (
        "A beam from before the search reads {excess_db:.0f} dB above its best, so it missed the receiver.",
        "Keep the path clear and train again. If it recurs, raise the budget, widen [region], or calibrate.",
    ),
    "ambiguous-position": (
        "The position is ambiguous: one at {angle_deg:.1f} degrees would read nearly the same.",
        "The beam serves both; narrow [region] to tell them apart.",
    ),
    "budget-spent": (
        "The budget of {budget} measurements ran out before the search ended, so this is only the strongest "
        "beam so far.",
        "Raise the budget, or use the adaptive strategy.",
    ),
    "readings-doubtful": ("This rests on the readings of an earlier run, which said: {cause}", ""),
    # Searches among stored beams
    "table-misfit": (
        "No place in the table of array.beams explains the readings, so there is no position, and a beam "
        "that was not read may be better.",
        "The table may be for another board or room, reflections or noise may be strong, or the receiver may "
        "be outside it. Measure it again, or use the exhaustive strategy.",
    ),
    "second-lobe": (
        "Beam {beam}, at {angle_deg:.1f} degrees, reads nearly as high as the best, with a null between "
        "them. So the position is uncertain.",
        "One may be a reflection or a grating lobe, or both sidelobes of a receiver that no beam points at.",
    ),
    "edge-of-beams": (
        "The receiver is near the edge of what array.beams covers, or beyond it.",
        "Turn the board toward it, or list more beams.",
    ),
    "beams-unread": (
        "Only {count} of the {total} stored beams were read, which leaves room for a stronger one.",
        "Read more of them, or give array.beams a measured table.",
    ),
    # Calibrations
    "dead-elements": (
        "These elements, counted from 0, could not be heard at all at this spot: {elements}.",
        "Each may be faulty, or only have a null in this direction: calibrate at another spot to tell.",
    ),
    "weak-elements": (
        "These elements, counted from 0, are over 9 dB below the median at this spot: {elements}.",
        "Each may be faulty, or only have a null in this direction: calibrate at another spot to tell.",
    ),
    "wiring-mended": (
        "The array is not wired as the bench says: {found}.",
        "The calibration allows for that, wherever it is used.",
    ),
    "wiring-unconfirmed": (
        "The wiring is unconfirmed: one spot cannot show whether the channels' order and the phase's sign "
        "are right. If not, beams to other places will miss.",
        "To confirm it, move the receiver and run `nfhil check BENCH {spot} --calibration FILE`; or "
        "calibrate at several spots, as with --at auto.",
    ),
    "wiring-ambiguous": (
        "The wiring is unconfirmed: these spots would read much the same if {other}.",
        "Add another spot, such as {spot}.",
    ),
    "elements-alike": (
        "These spots cannot tell element {first} from {second}, so their channels may be swapped.",
        "Add another spot, such as {spot}.",
    ),
    "spots-disagree": (
        "No one error for each element explains all the spots, so `steer` may be about {loss_db:.0f} dB "
        "short.",
        "Reflections do that, and so do elements whose patterns differ. Clear the room, or scan a manifold.",
    ),
    "compression": (
        "The receiver compresses: the strongest beam read {by_db:.1f} dB low. That was taken out of the "
        "calibration, but other runs would read strong beams too low as well.",
        "Lower its gain, or the signal.",
    ),
    "mirror-unconfirmed": (
        "This array reads the same if the meter mirrors every phase, and neither choice is clearly nearer to "
        "the nominal array, so the meter's phase was taken as it is.",
        "Steer to another place to confirm it, or calibrate well off boresight.",
    ),
    "simulated-calibration": (
        "The calibration was made in simulation, so it does not describe a real array.",
        "",
    ),
    # Designed beams
    "level-missed": (
        "The beam reaches {reached_db:+.1f} dB at {name}, where {wanted_db:+.1f} dB was wanted.",
        "Move targets of different levels further apart, or make the steps between levels gentler.",
    ),
    "cover-uneven": (
        "The weakest 5% of {name} lies {ripple_db:.1f} dB or more below its median gain.",
        "Cover a smaller area, or move the nulls away from it.",
    ),
    "null-missed": (
        "The null at {name} reaches only {reached_db:.1f} dB, where {wanted_db:g} dB was wanted.",
        "Make it smaller, or move it away from what is covered.",
    ),
    "null-unsupported": (
        "The readings of {name} support a null of only about {supported_db:.0f} dB, where {wanted_db:g} dB "
        "was wanted.",
        "Train on it with more signal, or with the adaptive strategy and a larger budget.",
    ),
    "sidelobes-missed": (
        "The highest sidelobe is at {reached_db:.1f} dB, where {wanted_db:g} dB was wanted.",
        "Raise the ceiling. Phases alone cannot taper an array far, but array.gain_steps_db can.",
    ),
    "limits-costly": (
        "The nulls and the sidelobe ceiling cost {loss_db:.1f} dB of gain.",
        "Move the nulls away from what is covered, or ask for less.",
    ),
    "channel-unknown": (
        "The readings of {target} leave {nmse:.0%} of its channel's power unknown.",
        "Train on it again, with more signal or a larger budget.",
    ),
    "direct-path-unknown": (
        "The calibration found a direct path at {level_db:.0f} dB against the surface's beam. Its phase at "
        "other places is unknown, so it may fill the nulls.",
        "Train on a receiver there, and avoid that run.",
    ),
    "target-too-large": (
        "The targets span too many beamwidths to optimise, so the beam is only a chirp across what is "
        "covered, with no nulls and no sidelobe ceiling.",
        "Give smaller areas, above all in range.",
    ),
    # Scans and experiments
    "place-left-out": ("{angle_deg:g} degrees and {range_m:g} m was left out. {cause}", ""),
    "signal-unconfirmed": (
        "At {count} place(s), first at {angle_deg:g} degrees and {range_m:g} m, the signal was too weak or "
        "too unsteady to confirm, so the readings there may be too low.",
        "Keep the path clear, or raise the signal.",
    ),
    "manifold-unusable": ("array.manifold will not take the file as it is. {cause}", ""),
    "trainings-warned": ("{count} of {total} trainings have a warning in their row. The first: {first}", ""),
    # Tracking
    "ended-in-outage": (
        "It ended in an outage, so the last beam may not be on the receiver.",
        "If that was in view, see what `nfhil check` says of the devices.",
    ),
    "track-misfit": (
        "The model did not fit the readings for {share:.0%} of the time, so the beam may have been on a "
        "sidelobe or a reflection.",
        "Check [region], and calibrate the array.",
    ),
    UNCODED: ("{cause}", ""),
}
# These put the readings themselves in doubt, and so whatever is made of them later.
_ABOUT_READINGS = {
    "clipping",
    "drift",
    "interferer",
    "scale-lost",
    "dropout",
    "missed-receiver",
    "tile-silent",
}


@dataclass(init=False)
class RunWarning:
    """One of `WORDS`, with the values that its words name. Those must be fit for JSON."""

    code: str
    values: dict[str, Any]

    def __init__(self, code: str, **values: Any) -> None:
        self.code, self.values = code, values

    def __str__(self) -> str:
        return " ".join(WORDS[self.code]).strip().format(**self.values)

    def to_json(self) -> dict[str, Any]:
        return {"code": self.code, "values": self.values}

    @classmethod
    def from_json(cls, content: dict[str, Any] | str) -> "RunWarning":
        if isinstance(content, str):
            return cls(UNCODED, cause=content)
        warning = cls(content["code"], **content["values"])
        str(warning)  # so that a damaged one fails here
        return warning


def inherited_warnings(warnings: list[str], warning_codes: list[str]) -> tuple[RunWarning, ...]:
    """For a result that is made from the readings of a run with these."""
    causes = [words for words, code in zip(warnings, warning_codes, strict=True) if code in _ABOUT_READINGS]
    return (RunWarning("readings-doubtful", cause=" ".join(causes)),) if causes else ()


def warning_fields(warnings: Iterable[RunWarning]) -> dict[str, Any]:
    """The two lists that every result has, in the same order and with no repeats."""
    codes = {str(warning): warning.code for warning in warnings}
    return {"warnings": list(codes), "warning_codes": list(codes.values())}
