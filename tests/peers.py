"""Servers on loopback that the daemon talks to: any HTTP peer, and TLS and SASL in front of a broker."""

import base64
import contextlib
import hashlib
import hmac
import json
import os
import select
import socket
import socketserver
import struct
import threading
from http.server import BaseHTTPRequestHandler

_SASL_HANDSHAKE, _API_VERSIONS, _SASL_AUTHENTICATE = 17, 18, 36
_AUTHENTICATION_FAILED = 58


class _Server(socketserver.ThreadingTCPServer):
    daemon_threads = allow_reuse_address = True

    def __init__(self, handler):
        super().__init__(("127.0.0.1", 0), handler)
        self.port = self.server_address[1]

    def __enter__(self):
        threading.Thread(target=self.serve_forever, daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class HttpPeer(_Server):
    """Answers 503 while `down`. Otherwise it records each request, takes a POST, and serves `documents`."""

    def __init__(self):
        super().__init__(_HttpHandler)
        self.url, self.down, self.documents, self.requests = f"http://127.0.0.1:{self.port}", False, {}, []


class _HttpHandler(BaseHTTPRequestHandler):
    def _answer(self):
        peer, body = self.server, self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if peer.down:
            status, document = 503, {}
        else:
            peer.requests.append((self.path, self.headers, body))
            known = self.command == "POST" or self.path in peer.documents
            status, document = (200, peer.documents.get(self.path, {})) if known else (404, {"error_code": 40403})
        self.send_response(status)
        self.end_headers()
        self.wfile.write(json.dumps(document).encode())

    do_GET = do_POST = _answer

    def log_message(self, *_):
        pass


class Gate(_Server):
    """The test brokers have no TLS and check no password, so this does both and passes the rest through."""

    def __init__(self, tls=None, password=None):
        super().__init__(_GateHandler)
        self.tls, self.password, self.broker_port = tls, password, None


def _frame(connection):
    data = b""
    while len(data) < 4 or len(data) < 4 + int.from_bytes(data[:4]):
        part = connection.recv(4 - len(data) if len(data) < 4 else 4 + int.from_bytes(data[:4]) - len(data))
        if not part:
            raise ConnectionError
        data += part
    return data


def _exchange(mechanism, password):
    """The server's side of PLAIN (RFC 4616) or SCRAM (RFC 5802): yields replies, and ends with whether it passed."""
    first = yield
    if mechanism == "PLAIN":
        return first.split(b"\0")[2] == password.encode(), b""
    digest, bare, salt = f"sha{mechanism[-3:]}", first.split(b",", 2)[2], os.urandom(16)
    challenge = b"r=%s-server,s=%s,i=4096" % (bare.split(b",r=")[1], base64.b64encode(salt))
    final, proof = (yield challenge).split(b",p=")
    salted, transcript = hashlib.pbkdf2_hmac(digest, password.encode(), salt, 4096), b",".join([bare, challenge, final])
    key = hmac.digest(salted, b"Client Key", digest)
    signature = hmac.digest(hashlib.new(digest, key).digest(), transcript, digest)
    verifier = hmac.digest(hmac.digest(salted, b"Server Key", digest), transcript, digest)
    passed = base64.b64decode(proof) == bytes(a ^ b for a, b in zip(key, signature, strict=True))
    return passed, b"v=" + base64.b64encode(verifier)


class _GateHandler(socketserver.BaseRequestHandler):
    def _authenticate(self, client, broker):
        passed = exchange = None
        while passed is None:
            frame = _frame(client)
            key, version, correlation, name_size = struct.unpack_from(">hhih", frame, 4)
            body = frame[14 + name_size :]
            if key == _API_VERSIONS:
                broker.sendall(frame)
                client.sendall(_frame(broker))
                continue
            if key == _SASL_HANDSHAKE:
                exchange = _exchange(body[2:].decode(), self.server.password)
                next(exchange)
                reply = struct.pack(">hi", 0, 1) + body
            elif key == _SASL_AUTHENTICATE:
                try:
                    token = exchange.send(body[4:])
                except StopIteration as end:
                    passed, token = end.value
                reply = struct.pack(">hhi", _AUTHENTICATION_FAILED * (passed is False), -1, len(token)) + token
                reply += bytes(8 * (version > 0))
            else:
                return False
            client.sendall(struct.pack(">ii", len(reply) + 4, correlation) + reply)
        return passed

    def handle(self):
        gate = self.server
        with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", gate.broker_port)) as broker:
            client = gate.tls.wrap_socket(self.request, server_side=True) if gate.tls else self.request
            with client:
                admitted = not gate.password or self._authenticate(client, broker)
                while admitted:
                    for side in select.select([client, broker], [], [])[0]:
                        (broker if side is client else client).sendall(_frame(side))
