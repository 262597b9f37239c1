"""NETCONF as bytes."""

import socket

from harness import NC, PATIENCE

END = b"]]>]]>"


def hello(version, extra=""):
    capability = f"<capability>urn:ietf:params:netconf:base:{version}</capability>"
    return (
        f'<hello xmlns="{NC}"><capabilities>{capability}</capabilities>{extra}</hello>'.encode()
        + END
    )


def message(operation, number=1):
    return f'<rpc message-id="{number}" xmlns="{NC}">{operation}</rpc>'.encode()


def chunked(data, size=1 << 20):
    pieces = [data[at : at + size] for at in range(0, len(data), size)]
    return b"".join(b"\n#%d\n%s" % (len(piece), piece) for piece in pieces) + b"\n##\n"


def unchunked(data):
    replies, reply = [], b""
    while data:
        size, data = data.removeprefix(b"\n#").split(b"\n", 1)
        if size == b"#":
            replies, reply = [*replies, reply.decode()], b""
        else:
            reply, data = reply + data[: int(size)], data[int(size) :]
    return replies


def connect(agent, name="admin"):
    address = ("127.0.0.1", agent.port("netconf-tls"))
    return agent.tls(name).wrap_socket(
        socket.create_connection(address, PATIENCE), server_hostname="localhost"
    )


def receive(tls):
    """One message of version 1.0, or what came before the connection ended."""
    data = b""
    while not data.endswith(END) and (piece := tls.recv(1 << 16)):
        data += piece
    return data


def converse(agent, *records):
    """Sends each in a TLS record of its own, and returns what follows the agent's hello."""
    with connect(agent) as tls:
        for record in records:
            tls.sendall(record)
        return tls.makefile("rb").read().split(END, 1)[1]
