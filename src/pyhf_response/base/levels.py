"""Confidence and credibility levels."""

from pyhf_response.base.errors import ResponseError

ONE_SIGMA = 0.6826894921370859


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise ResponseError(f"the level is {level:g}. Give a fraction between 0 and 1, like 0.95.")
