"""Connects to object stores, and words their errors without any credential."""

import os
import re
from functools import lru_cache
from typing import Any

from canonblup.io.errors import InputError

S3 = ("s3", "s3a")
_KEYS = "Check the keys in the AWS_* or FSSPEC_S3_* variables."
_ENDPOINT = "Check the network, and the endpoint in AWS_ENDPOINT_URL or FSSPEC_S3_ENDPOINT_URL."
_SECRET = re.compile("KEY|SECRET|TOKEN|PASSWORD", re.IGNORECASE)
_answered: set[tuple[Any, str]] = set()


def without_credentials(text: str) -> str:
    """Takes the user, the password and the query out of each URL in a text."""
    text = re.sub(r"(?<=://)(?:[^/\s]*:\S*|[^/\s]*)@", "", text)
    return re.sub(r"(://[^\s?]*)\?[\w-]+=[^\s'\"]*", r"\1", text)


def filesystem(url: str) -> Any:
    import fsspec

    protocol, _, path = url.partition("://")
    shown = without_credentials(url)
    try:
        if protocol not in S3:
            return fsspec.filesystem(protocol, use_listings_cache=False)
        fsspec.get_filesystem_class(protocol)
    except (ImportError, ValueError) as error:
        remedy = "Install canonblup with its 's3' extra." if protocol in S3 else str(error)
        raise InputError(f"{shown}: cannot open {protocol}:// locations. {remedy}") from None
    bucket, _, key = path.partition("/")
    if "@" in bucket or (":" in bucket and "@" in key):
        raise InputError(f"{shown}: a URL may not hold keys. Put them in the AWS_* variables.")
    # fsspec's own cache would keep the old connection after the user has corrected a variable.
    settings = sorted(item for item in os.environ.items() if item[0].startswith("AWS_"))
    connection = _connection(repr((os.getpid(), settings, _configured())))
    if (connection, bucket) not in _answered:
        _probe(shown, bucket, key)
        _answered.add((connection, bucket))
    return connection


def _configured() -> dict[str, Any]:
    import fsspec.config

    return {k: v for protocol in S3 for k, v in fsspec.config.conf.get(protocol, {}).items()}


@lru_cache(maxsize=1)
def _connection(settings: str) -> Any:
    return _connect()


def _connect(**options: Any) -> Any:
    import fsspec

    return fsspec.filesystem("s3", use_listings_cache=False, skip_instance_cache=True, **options)


def _probe(shown: str, bucket: str, key: str) -> None:
    """One impatient request. Later ones retry for minutes, and fsspec takes many of their errors
    to mean that there is no such file."""
    quick = {"connect_timeout": 4, "read_timeout": 4}
    quick_retries = {"retries": {"mode": "standard", "total_max_attempts": 2}}
    try:
        probe = _connect(
            config_kwargs=quick | dict(_configured().get("config_kwargs", {})) | quick_retries
        )
        probe.retries = 1
        probe.call_s3("list_objects_v2", Bucket=bucket, Prefix=key, MaxKeys=1)
    except Exception as error:
        if error_code(error) == "AccessDenied":  # the keys may still allow reading
            return
        if isinstance(error, FileNotFoundError):
            raise InputError(
                f"{shown}: there is no bucket {bucket!r}. Create it, or correct the name."
            ) from None
        raise InputError(f"{shown}: {explain(error)}") from None


def error_code(error: BaseException) -> str:
    """The server's own name for an error."""
    response = getattr(error.__cause__, "response", None)
    return str(response.get("Error", {}).get("Code", "")) if isinstance(response, dict) else ""


def is_remote_error(error: BaseException) -> bool:
    libraries = {"botocore", "aiobotocore", "aiohttp", "fsspec"}
    return any(type(e).__module__.partition(".")[0] in libraries for e in (error, error.__cause__))


def explain(error: BaseException) -> str:
    """What went wrong, and the remedy."""
    text = without_credentials(getattr(error, "strerror", None) or str(error)).rstrip(".")
    for name, value in (os.environ | _configured()).items():
        if _SECRET.search(name) and isinstance(value, str) and len(value.strip()) > 5:
            text = text.replace(value.strip(), "***")
    kind = type(error).__name__
    if isinstance(error, PermissionError) or "Credential" in kind:
        return f"the object store refused access ({text}). {_KEYS}"
    if re.search("Connect|Timeout|SSL", kind):
        return f"cannot reach the object store ({text}). {_ENDPOINT}"
    return f"the object store cannot be used ({text or kind}). Check the URL and its settings."
