"""A forward proxy on loopback, and a certificate for a venue that speaks HTTPS."""

import base64
import ipaddress
import select
import socket
import ssl
import threading
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec


class Proxy:
    """Passes requests and tunnels to ports of this machine. `login` is "user:password"."""

    def __init__(self, login=None):
        self.login, self.passed = login, []
        self._http = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self._http.proxy = self
        self.host = f"127.0.0.1:{self._http.server_port}"
        threading.Thread(target=self._http.serve_forever, args=(0.01,), daemon=True).start()

    def close(self):
        self._http.shutdown()
        self._http.server_close()

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.close()


class _Handler(BaseHTTPRequestHandler):
    disable_nagle_algorithm = True

    def admits(self):
        proxy, sent = self.server.proxy, self.headers.get("Proxy-Authorization", "")
        if proxy.login and sent != f"Basic {base64.b64encode(proxy.login.encode()).decode()}":
            self.answer(407, f"Refused: {sent}".encode())  # as a careless proxy might
            return False
        proxy.passed.append(f"{self.command} {self.path}")
        return True

    def answer(self, status, body):
        self.send_response_only(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def do_GET(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if self.admits():
            url = urlsplit(self.path)
            onward = HTTPConnection("127.0.0.1", url.port)
            onward.request(self.command, f"{url.path}?{url.query}", body)
            with onward.getresponse() as response:
                self.answer(response.status, response.read())
            onward.close()

    do_POST = do_GET

    def do_CONNECT(self):
        if not self.admits():
            return
        port = int(self.path.rpartition(":")[2])
        with socket.create_connection(("127.0.0.1", port)) as far, suppress(OSError):
            self.send_response_only(200)
            self.end_headers()
            other = {self.connection: far, far: self.connection}
            while ready := select.select(other, [], [], 30)[0]:
                if not (data := ready[0].recv(65536)):
                    break
                other[ready[0]].sendall(data)


def self_signed(folder):
    """A server's context for 127.0.0.1, and the file of the certificate to trust."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name = x509.Name.from_rfc4514_string("CN=loopback")
    address = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    valid = now - timedelta(1), now + timedelta(1)
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, *valid)
    certificate = builder.add_extension(address, critical=False).sign(key, hashes.SHA256())
    pem, public, private = serialization.Encoding.PEM, folder / "ca.pem", folder / "key.pem"
    public.write_bytes(certificate.public_bytes(pem))
    private.write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(public, private)
    return context, public
