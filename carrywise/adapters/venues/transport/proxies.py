"""The proxy and certificates that the environment names, and how they fail.

`requests` does the routing. A proxy's address may hold a password, so no message here quotes it.
"""

import base64
import os
from urllib.parse import unquote
from urllib.request import getproxies

from carrywise.errors import InputError

VARIABLES = "HTTP_PROXY, HTTPS_PROXY and NO_PROXY"


def proxy_for(url: str) -> str | None:
    """The host and port of the proxy that a request would pass through."""
    from requests.utils import get_environ_proxies, select_proxy

    proxy = select_proxy(url, get_environ_proxies(url))
    return _host(proxy) if proxy else None


def proxy_hosts() -> list[str]:
    """The host and port of each proxy that is set."""
    return sorted(_host(proxy) for scheme, proxy in getproxies().items() if scheme != "no")


def _host(proxy: str) -> str:
    # Not urlsplit, which takes part of a password that holds a slash for the host.
    return proxy.split("://")[-1].rpartition("@")[2].rstrip("/")


def without_passwords(text: str, *urls: str) -> str:
    """Another's words, less any password of a proxy or of `urls` that they echo."""
    for url in (*getproxies().values(), *urls):
        login = url.split("://", 1)[-1].rpartition("@")[0]
        if password := login.partition(":")[2]:
            sent = base64.b64encode(unquote(login).encode("latin-1", "replace")).decode()
            for secret in (sent, password, unquote(password)):
                text = text.replace(secret, "***")
    return text


def misconfigured(error: BaseException | None, url: str) -> InputError | None:
    """The error for a setting that kept a request from being sent, if that is what happened."""
    for variable in ("REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE"):
        if os.environ.get(variable):
            unread = "CA certificate bundle" in str(error) or "[X509" in str(error)
            if unread and isinstance(error, OSError):
                return InputError(
                    f"{variable} does not name a file of certificates. Correct it, or unset it."
                )
            break
    if not (proxy := proxy_for(url)):
        return None
    if "SOCKS" in str(error) and isinstance(error, ValueError):
        return InputError(f"The proxy {proxy} speaks SOCKS. Run: pip install 'requests[socks]'")
    if isinstance(error, ValueError):  # as are all of requests' errors about an address
        return InputError(
            "The address of the proxy cannot be used. Write it as http://USER:PASSWORD@HOST:PORT, "
            f"with any sign in the password percent-encoded, and check {VARIABLES}."
        )
    return None
