"""Connects to object stores, and words their errors without any credential."""

import os
import re
import time
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import Any, TypeVar

from canonblup.io.errors import InputError

Outcome = TypeVar("Outcome")

S3, WEB = ("s3", "s3a"), ("http", "https")
# In these, what stands before an @ is a container or a bucket.
_WITH_CONTAINER = ("abfs", "abfss", "az", "adl", "wasb", "wasbs", "oci", "cos")
_EXTRAS = dict.fromkeys(S3, "s3") | dict.fromkeys(WEB, "http")
_THROTTLED = re.compile(r"SlowDown|ServerBusy|Throttl|TooManyRequests|RequestLimit|^(?:429|503)\b")
_WAITS = (0.5, 1.0, 2.0, 4.0)  # seconds
_KEYS = "Check the keys in the AWS_* or FSSPEC_S3_* variables."
_ENDPOINT = "Check the network, and the endpoint in AWS_ENDPOINT_URL or FSSPEC_S3_ENDPOINT_URL."
_SECRET = re.compile("KEY|SECRET|TOKEN|PASSWORD", re.IGNORECASE)
_answered: set[tuple[Any, str]] = set()


def without_credentials(text: str) -> str:
    """Takes the user, the password and the query out of each URL in a text."""

    def shown(found: re.Match[str]) -> str:
        is_container = found[1] in _WITH_CONTAINER and ":" not in found[2]
        return found[0] if is_container else f"{found[1]}://"

    # A password may hold a slash; digits before one are a port.
    text = re.sub(r"(\w*)://([^/\s]*:(?!\d+/)\S*|[^/\s]*)@", shown, text)
    return re.sub(r"(://[^\s?]*)\?[\w-]+=[^\s'\"]*", r"\1", text)


def filesystem(url: str) -> Any:
    import fsspec

    protocol, _, path = url.partition("://")
    shown = without_credentials(url)
    if "::" in protocol or re.search(r"::\w+://", path):
        raise InputError(f"{shown}: chained URLs cannot be opened. Give the file's own URL.")
    if protocol not in fsspec.available_protocols() and protocol not in fsspec.registry:
        raise InputError(f"{shown}: {protocol}:// is no known protocol. Correct the URL.")
    try:
        fsspec.get_filesystem_class(protocol)
        if protocol not in S3:
            return fsspec.url_to_fs(url, use_listings_cache=False)[0]
    except ImportError as error:
        extra = _EXTRAS.get(protocol)
        remedy = f"Install canonblup with its {extra!r} extra" if extra else str(error).rstrip(".")
        raise InputError(f"{shown}: cannot open {protocol}:// locations. {remedy}.") from None
    except Exception as error:  # each protocol has errors of its own
        raise InputError(f"{shown}: {explain(error, protocol)}") from None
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
        # The keys may still allow reading, and later requests wait for a busy server.
        if error_code(error) == "AccessDenied" or _is_throttled(error):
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


def _is_throttled(error: BaseException) -> bool:
    return any(_THROTTLED.search(str(text)) for text in (error_code(error), error, error.__cause__))


def patiently(protocol: str, request: Callable[[], Outcome]) -> Outcome:
    """Asks again while the server says that it is busy. S3's client does so by itself."""
    for wait in () if protocol in S3 else _WAITS:
        try:
            return request()
        except Exception as error:
            if not _is_throttled(error):
                raise
            time.sleep(wait)
    return request()


def delta_options(url: str) -> dict[str, str]:
    """Our own connection to S3, as settings for the client within `deltalake`."""
    from botocore.session import Session

    fs, configured = filesystem(url), _configured()
    client = configured.get("client_kwargs", {})
    options = {"aws_region": fs.s3.meta.region_name}
    if "amazonaws.com" not in (endpoint := fs.s3.meta.endpoint_url):
        options |= {"aws_endpoint_url": endpoint, "aws_allow_http": str(endpoint[:5] == "http:")}
    else:  # that client follows no redirection to the bucket's region
        with suppress(OSError, KeyError):
            head = fs.call_s3("head_bucket", Bucket=fs.split_path(url)[0])
            options["aws_region"] = head["ResponseMetadata"]["HTTPHeaders"]["x-amz-bucket-region"]
    session = Session(profile=configured.get("profile"))
    if isinstance(bundle := client.get("verify") or session.get_config_variable("ca_bundle"), str):
        options["certificate_path"] = bundle
    names = ("aws_access_key_id", "aws_secret_access_key", "aws_session_token")
    keys = [
        configured.get(short) or client.get(name)
        for short, name in zip(("key", "secret", "token"), names, strict=True)
    ]
    if not (keys[0] or configured.get("anon")):
        found = session.get_credentials()
        keys = list(found.get_frozen_credentials()[:3]) if found else keys
    if not keys[0]:
        return options | {"aws_skip_signature": "true"}
    return options | {name: key for name, key in zip(names, keys, strict=True) if key}


def is_remote_error(error: BaseException) -> bool:
    libraries = {"botocore", "aiobotocore", "aiohttp", "fsspec"}
    return any(type(e).__module__.partition(".")[0] in libraries for e in (error, error.__cause__))


def without_secrets(text: str) -> str:
    text = without_credentials(text)
    for name, value in (os.environ | _configured()).items():
        if _SECRET.search(name) and isinstance(value, str) and len(value.strip()) > 5:
            text = text.replace(value.strip(), "***")
    return text


def explain(error: BaseException, protocol: str = "s3") -> str:
    """What went wrong, and the remedy."""
    text = without_secrets(getattr(error, "strerror", None) or str(error)).rstrip(".")
    kind, server = type(error).__name__, "object store" if protocol in S3 else "server"
    keys, endpoint = _KEYS, _ENDPOINT
    if protocol not in S3:
        keys = f"Check the credentials in fsspec's settings for {protocol}://."
        endpoint = "Check the network and the URL."
    refused = isinstance(error, PermissionError) or getattr(error, "status", 0) in (401, 403)
    if refused or "Credential" in kind:
        return f"the {server} refused access ({text}). {keys}"
    if _is_throttled(error):
        return (
            f"the {server} is too busy, though it was asked repeatedly ({text}). Run again later."
        )
    if re.search("Connect|Timeout|SSL|gaierror", kind):
        return f"cannot reach the {server} ({text}). {endpoint}"
    if isinstance(error, FileNotFoundError):
        return f"the {server} has no such file. Check the URL."
    return f"the {server} cannot be used ({text or kind}). Check the URL and its settings."
