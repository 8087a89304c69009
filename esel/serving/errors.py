"""Errors in OpenAI's shape, and which of them a request gets when no member replies."""

import math
from collections.abc import Mapping
from typing import Any

from esel.core.calls import Failure, Fault

ERROR_TYPES = {401: "authentication_error", 403: "permission_error", 429: "rate_limit_error"}
NO_QUOTA = "insufficient_quota"
OVER_BUDGET = "over_budget"  # the code of a call that the server's own cap kept from being sent


class ApiError(Exception):
    """A reply other than a completion. Its message goes to the client."""

    def __init__(
        self, status: int, code: str, message: str, param: str | None = None, retry_after: float | None = None
    ) -> None:
        super().__init__(message)
        self.status, self.code, self.param, self.retry_after = status, code, param, retry_after

    def body(self) -> dict[str, Any]:
        kind = ERROR_TYPES.get(self.status, "server_error" if self.status >= 500 else "invalid_request_error")
        kind = NO_QUOTA if self.code == NO_QUOTA else kind
        return {"error": {"message": str(self), "type": kind, "param": self.param, "code": self.code}}

    def headers(self) -> dict[str, str]:
        if self.status not in (429, 503):
            return {"WWW-Authenticate": "Bearer"} if self.status == 401 else {}
        wait = {"Retry-After": str(max(1, math.ceil(self.retry_after or 1)))}
        return wait | {"X-Should-Retry": "false"} if self.code == NO_QUOTA else wait  # OpenAI's clients obey it


def invalid(param: str | None, message: str) -> ApiError:
    return ApiError(400, "invalid_request", message, param)


def unsupported(param: str, why: str) -> ApiError:
    return ApiError(400, "unsupported_parameter", f"`{param}` cannot be honoured: {why}", param)


def is_clients_fault(failure: Failure) -> bool:
    """A 403 is about the member's key, and a refusal that was billed is about its reply."""
    refused = failure.fault is Fault.REJECTED and failure.status != 403 and not failure.billed
    return refused or failure.fault is Fault.TOO_LONG


def error_of(failures: Mapping[str, Failure]) -> ApiError:
    """`failures` has those of the members that were asked."""
    reasons = "; ".join(f"{member}: {each.message}" for member, each in failures.items())
    if capped := [each for each in failures.values() if each.code == OVER_BUDGET]:
        return ApiError(429, NO_QUOTA, f"This request was not sent: {capped[0].message}.", None, capped[0].retry_after)
    faults = {each.fault for each in failures.values()}
    if faults == {Fault.TOO_LONG}:
        return ApiError(400, "context_length_exceeded", f"The request is too long for every member. {reasons}")
    if failures and all(map(is_clients_fault, failures.values())):
        first = next(each for each in failures.values() if each.fault is Fault.REJECTED)
        message = f"Every member refused the request. {reasons}"
        return ApiError(first.status or 400, first.code or "invalid_request", message, first.param)
    if faults == {Fault.THROTTLED}:
        wait = min(each.retry_after or 1 for each in failures.values())
        return ApiError(429, "rate_limit_exceeded", f"Every member is rate-limited. {reasons}", retry_after=wait)
    return ApiError(502, "members_failed", f"No member gave a reply. {reasons}")
