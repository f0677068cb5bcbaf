"""Tell an outage of S3, which is worth waiting out, from a refusal, which is not. obstore gives both only as text."""

import os
import re

_SECRETS = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN")
_TRY_AGAIN = {
    "RequestTimeout", "InternalError", "SlowDown", "ServiceUnavailable", "OperationAborted",
    "ConditionalRequestConflict",
}  # fmt: skip
_PASSING_STATUS = re.compile(r"408|409|429|5(?!01|05|07|11)\d\d")
# The first that is found in obstore's text applies.
_ADVICE = {
    r"InvalidCertificate": "Its certificate is not trusted. Check the endpoint, or name a PEM file in AWS_CA_BUNDLE.",
    r"InvalidContentType": "It does not speak TLS. Check the scheme and the port in AWS_ENDPOINT_URL.",
    r"redirect without LOCATION|<Code>AuthorizationHeaderMalformed": "Set AWS_REGION to the bucket's region.",
    r"<Code>(ExpiredToken|InvalidToken|TokenRefreshRequired)": "Exported keys can expire. Export new ones.",
    r"status code: 501": "The server must be able to copy and delete, and honour If-None-Match. Upgrade it, or use a "
    "folder on a disk.",
    r"status code: 507|<Code>\w*(Quota|StorageFull)": "It is full. Make room, or raise the quota.",
    r"(performing (DELETE|POST)|DeleteObjects).*AccessDenied": "The keys must be allowed to delete (s3:DeleteObject).",
}
_OTHERWISE = "Check that the bucket exists, and the AWS_… variables of the environment. Exported keys can expire."


def code_of(error: Exception) -> str | None:
    """Return S3's name for the error, if the server gave one."""
    found = re.search(r"(?:<Code>|\(code: )(\w+)", str(error))
    return found[1] if found else None


def asks_to_try_again(error: Exception) -> bool:
    return code_of(error) in _TRY_AGAIN


def is_passing(error: Exception) -> bool:
    """Tell whether the same request may succeed later."""
    if asks_to_try_again(error):
        return True
    if advice(error) != _OTHERWISE:
        return False
    if status := re.search(r"status code: (\d+)", str(error)):
        return bool(_PASSING_STATUS.fullmatch(status[1]))
    return code_of(error) is None


def advice(error: Exception) -> str:
    found = (words for sign, words in _ADVICE.items() if re.search(sign, str(error), re.DOTALL))
    return next(found, _OTHERWISE)


def reason(error: Exception) -> str:
    """Shorten obstore's message. A server may quote the request's key back."""
    if certificate := re.search(r"InvalidCertificate\(\s*(\w+)", str(error)):
        return f"invalid certificate: {certificate[1]}"
    text = str(error).partition("Debug source:")[0]
    for secret in filter(None, map(os.environ.get, _SECRETS)):
        text = text.replace(secret, "…")
    return code_of(error) or re.sub(r"//[^/\s]*@", "//", " ".join(text.split()))[-300:]
