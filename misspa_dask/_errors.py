"""The exception and the warning that users can catch."""


class MisspaError(ValueError):
    """Input, options or resources that the job cannot work with. The message gives a remedy."""


class MisspaWarning(UserWarning):
    """Something about the data or the fit that limits how far the result can be trusted."""


class MalformedOption(MisspaError):
    """A value that an option can never take, whatever the input."""

    exit_status = 2
