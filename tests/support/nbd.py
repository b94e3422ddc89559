"""A bare NBD client, which can also say what no real one would. It shares no code with the server."""

import itertools
import socket
import struct

READ, WRITE, DISC, FLUSH, TRIM, ZERO, STATUS = 0, 1, 2, 3, 4, 6, 7
FUA, REQ_ONE = 1, 8
EPERM, EIO, EINVAL, ENOSPC, ESHUTDOWN = 1, 5, 22, 28, 108
ACK = 1
UNSUPPORTED, POLICY, INVALID, TLS_REQUIRED, UNKNOWN = (1 << 31 | n for n in (1, 2, 3, 5, 6))


def counted(text):
    return struct.pack(">I", len(text.encode())) + text.encode()


def option(number, data=b""):
    return b"IHAVEOPT" + struct.pack(">II", number, len(data)) + data


def request(command, offset=0, length=0, flags=0, cookie=0):
    return struct.pack(">IHHQQI", 0x25609513, flags, command, cookie, offset, length)


class Client:
    """Connects to a socket's path or a loopback port. With `export=None` it stops after the greeting."""

    def __init__(self, where, export="", *, structured=False, contexts=()):
        self.socket = socket.socket(socket.AF_INET if isinstance(where, int) else socket.AF_UNIX)
        self.socket.connect(("127.0.0.1", where) if isinstance(where, int) else str(where))
        self.socket.settimeout(60)
        self._cookies = itertools.count(1)
        self._reads = {}
        assert self.receive(18) == b"NBDMAGICIHAVEOPT\0\3"
        self.socket.sendall(struct.pack(">I", 3))
        if structured or contexts:
            assert self.option(8) == [(ACK, b"")]
        if contexts:
            query = counted(export) + struct.pack(">I", len(contexts)) + b"".join(map(counted, contexts))
            self.contexts = [data[4:].decode() for _, data in self.option(10, query)[:-1]]
        if export is not None:
            assert self.go(export) == ACK

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.socket.close()

    def receive(self, length):
        data = bytearray()
        while len(data) < length:
            if not (more := self.socket.recv(min(length - len(data), 1 << 20))):
                raise EOFError
            data += more
        return bytes(data)

    def is_dropped(self):
        """Waits for the server to hang up, passing over whatever it still sends."""
        try:
            while self.socket.recv(1 << 20):
                pass
        except ConnectionError:
            pass
        return True

    def option(self, number, data=b""):
        """Each reply's type and data."""
        self.socket.sendall(option(number, data))
        replies = []
        while not replies or replies[-1][0] in (2, 3, 4):
            magic, answered, kind, length = struct.unpack(">QIII", self.receive(20))
            assert (magic, answered) == (0x3E889045565A9, number)
            replies.append((kind, self.receive(length)))
        return replies

    def go(self, export):
        replies = self.option(7, counted(export) + bytes(2))
        if replies[-1][0] == ACK:
            _, self.size, self.flags = struct.unpack(">HQH", replies[0][1])
        return replies[-1][0]

    def submit(self, *requests):
        """Sends (command, offset, length or payload[, flags]) all at once, and returns their cookies."""
        cookies, data = [], []
        for command, offset, what, *flags in requests:
            cookies.append(next(self._cookies))
            payload, length = (b"", what) if isinstance(what, int) else (what, len(what))
            self._reads[cookies[-1]] = length * (command == READ)
            data += request(command, offset, length, *flags, cookie=cookies[-1]), payload
        self.socket.sendall(b"".join(data))
        return cookies

    def collect(self, cookies):
        """For each: an error number, the data read, each context's (length, status) pairs, or 0."""
        results, waiting = dict.fromkeys(cookies, 0), set(cookies)
        while waiting:
            magic, error, cookie = struct.unpack(">IIQ", self.receive(16))
            if magic == 0x67446698:
                results[cookie] = error or self.receive(self._reads[cookie]) or 0
                waiting.remove(cookie)
                continue
            assert magic == 0x668E33EF
            done, kind = divmod(error, 1 << 16)
            body = self.receive(int.from_bytes(self.receive(4)))
            if kind == 1:
                results[cookie] = (results[cookie] or b"") + body[8:]
            elif kind == 5:
                results[cookie] = [*(results[cookie] or ()), list(struct.iter_unpack(">II", body[4:]))]
            elif kind:
                results[cookie] = int.from_bytes(body[:4])
            if done:
                waiting.remove(cookie)
        return list(results.values())

    def ask(self, *requests):
        return self.collect(self.submit(*requests))

    def read(self, offset, length):
        return self.ask((READ, offset, length))[0]

    def write(self, offset, data, flags=0):
        return self.ask((WRITE, offset, data, flags))[0]

    def flush(self):
        return self.ask((FLUSH, 0, 0))[0]
