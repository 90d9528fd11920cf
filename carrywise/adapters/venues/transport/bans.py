"""A venue's demand that we wait, kept on disk so that a restart or another process honours it."""

import hashlib
import json
import os
import threading
from contextlib import suppress

from carrywise.adapters.venues.transport.proxies import proxy_hosts
from carrywise.data.store import home
from carrywise.units import DAY, SECOND

FORMAT_VERSION = 1
LONGEST = 3 * DAY / SECOND  # the longest ban that any of the venues documents


class Ban:
    """When a venue may next be asked from this address. Times are in seconds."""

    def __init__(self, name: str) -> None:
        route = hashlib.sha256(json.dumps([name, proxy_hosts()]).encode()).hexdigest()[:12]
        self.path = home() / "bans" / f"{name.split()[0]}-{route}.json"
        self.reason = "asked us to wait"
        self._since = self._until = self._served = 0.0

    def left(self, now: float) -> float:
        """The wait that remains."""
        with suppress(OSError, ValueError, LookupError, TypeError):
            kept = json.loads(self.path.read_bytes())
            since, until = float(kept["since"]), float(kept["until"])
            if kept["format_version"] == FORMAT_VERSION and until > max(self._until, self._served):
                self._since, self._until = since, min(until, since + LONGEST)
                self.reason = "".join(filter(str.isprintable, kept["reason"]))
        # A clock that is set back must not lengthen it.
        return max(self._until - max(now, self._since), 0.0)

    def impose(self, now: float, seconds: float, reason: str) -> None:
        """Record a wait. Where the store cannot be written, this process still honours it."""
        self._since, self._until, self.reason = now, now + min(seconds, LONGEST), reason
        kept = {"since": now, "until": self._until, "reason": reason}
        draft = self.path.with_suffix(f".{os.getpid()}-{threading.get_ident()}.part")
        with suppress(OSError):
            self.path.parent.mkdir(parents=True, exist_ok=True)
            try:
                draft.write_text(json.dumps({"format_version": FORMAT_VERSION, **kept}))
                draft.replace(self.path)
            finally:
                draft.unlink(missing_ok=True)

    def serve(self) -> None:
        """Note that the wait has been slept through, whatever the clock says."""
        self._served, self._until = max(self._served, self._until), 0.0
