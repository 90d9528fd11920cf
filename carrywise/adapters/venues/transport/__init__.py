"""Getting an answer over HTTP: proxies, retries and bans."""
