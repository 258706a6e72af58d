"""A link to an instrument that is only a table of answers, and keeps what it was sent."""

from pathlib import Path

from nfhil.devices.meters.profile import command_values, load_meter_profile
from nfhil.devices.meters.profile_meter import profile_meter

_USUAL = {
    "version": "1.2.3",
    "*IDN?": "Maker,Model,1,2",
    "SYST:ERR?": '+0,"No error"',
    "*ESR?": "0",
    "*OPC?": "+1",
}


class Instrument:
    """An answer may be a list, which is used up in turn; its last item stays. None is silence."""

    def __init__(self, answers, shell=False):
        self.answers, self.shell, self.heard, self._waiting = _USUAL | answers, shell, [], b""

    def write(self, data):
        command = data.decode().removesuffix("\r" if self.shell else "\n")
        self.heard.append(command)
        answer = self.answers.get(command, "OLD" if "?" in command else None)
        if isinstance(answer, list):
            answer = answer.pop(0) if len(answer) > 1 else answer[0]
        if isinstance(answer, BaseException):
            raise answer
        if self.shell:
            self._waiting += "\r\n".join([command, *filter(None, [answer]), "ch> "]).encode()
        elif answer is not None:
            self._waiting += f"{answer}\n".encode()

    def read(self, timeout_s):
        return self.pending()

    def pending(self):
        data, self._waiting = self._waiting, b""
        return data

    def open(self): ...

    def close(self): ...

    def orders_since(self, count):
        return [command for command in self.heard[count:] if command not in ("SYST:ERR?", "*ESR?")]


def opened(name, answers, **values):
    profile = load_meter_profile(name, Path())
    profile = profile.model_copy(update={"link": profile.link.model_copy(update={"timeout_s": 0.05})})
    instrument = Instrument(answers, shell=profile.prompt is not None)
    values = command_values(profile, {"frequency_hz": 2.4e9} | values)
    meter = profile_meter(profile, instrument, values, lambda *_: None)
    meter.identify()
    return meter, instrument
