"""What can be wrong with the stream."""

from nfhil.errors import DeviceError


class BadMessage(DeviceError):
    """A message is not what the bench says that the sink sends."""

    def __init__(self, cause: str, remedy: str = "Check [receiver] against the flowgraph's sink.") -> None:
        super().__init__(cause, remedy)
