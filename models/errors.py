"""The failures that users are told about in words, without a traceback."""


class KachelError(Exception):
    """A run failed for a reason that its message explains."""


class InputError(KachelError):
    """An input cannot be used. The message names the file, the cause and the cure."""

    def __init__(self, subject: object, cause: str, cure: str) -> None:
        super().__init__(str(subject), cause, cure)

    def __str__(self) -> str:
        subject, cause, cure = self.args
        return f"{subject}: {cause.rstrip('.')}. {cure}"


class ClusterError(KachelError):
    """The Dask cluster failed, through no fault of the work in hand."""
