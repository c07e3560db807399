"""A WebSocket server for one TLS 1.3 client, which sends session tickets on demand.

Neither Node nor Python's ssl module can do that, so this calls the system's OpenSSL. It prints its
port. To a short text message "COUNT SIZE" it answers with that many tickets, each padded by SIZE
bytes and cut into records of 512, and then with the text "done".

Usage: ticket-server.py FILE_WITH_KEY_AND_CERTIFICATE
"""

import base64
import hashlib
import re
import socket
import sys
from ctypes import CDLL, c_long, c_size_t, c_void_p, create_string_buffer

PEM = 1
SET_MAX_SEND_FRAGMENT = 52
GUID = b"258EAFA5-E914-47DA-95CA-C5AB0DC85B11"


class Pointer(c_void_p):
    """Unlike its base, this is not turned into an int when a function returns it."""


lib = CDLL("libssl.so.3")
for name in ["TLS_server_method", "SSL_CTX_new", "SSL_new", "SSL_get_session"]:
    getattr(lib, name).restype = Pointer

context = lib.SSL_CTX_new(lib.TLS_server_method())
lib.SSL_CTX_use_certificate_chain_file(context, sys.argv[1].encode())
lib.SSL_CTX_use_PrivateKey_file(context, sys.argv[1].encode(), PEM)
lib.SSL_CTX_set_num_tickets(context, c_size_t(0))
lib.SSL_CTX_ctrl(context, SET_MAX_SEND_FRAGMENT, c_long(512), None)

listener = socket.create_server(("127.0.0.1", 0))
print(listener.getsockname()[1], flush=True)
tcp, _ = listener.accept()
tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
ssl = lib.SSL_new(context)
lib.SSL_set_fd(ssl, tcp.fileno())
lib.SSL_accept(ssl)


def read():
    buffer = create_string_buffer(4096)
    size = lib.SSL_read(ssl, buffer, len(buffer))
    return buffer.raw[:size] if size > 0 else sys.exit()


def write(data):
    lib.SSL_write(ssl, data, len(data))


key = re.search(rb"Sec-WebSocket-Key: (\S+)", read())[1]
accept = base64.b64encode(hashlib.sha1(key + GUID).digest())
write(
    b"HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n"
    b"Sec-WebSocket-Accept: %s\r\n\r\n" % accept
)

while True:
    frame = read()
    count, size = map(int, bytes(b ^ frame[2 + i % 4] for i, b in enumerate(frame[6:])).split())
    lib.SSL_SESSION_set1_ticket_appdata(lib.SSL_get_session(ssl), bytes(size), c_size_t(size))
    for _ in range(count):
        lib.SSL_new_session_ticket(ssl)
    write(b"\x81\x04done")
