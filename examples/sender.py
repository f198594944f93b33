"""Feed `leadline run beacon-slam --listen 5555` with nothing but pyzmq and msgpack."""

import sys

import msgpack
import zmq

with zmq.Context() as context, context.socket(zmq.PUSH) as socket:
    socket.connect(sys.argv[1] if len(sys.argv) > 1 else "tcp://127.0.0.1:5555")
    for step in range(100):
        row = {"t": step / 10, "forward": 0.15, "starboard": 0.0, "turn": 0.01, "source": "wheels", "seq": step}
        socket.send(b"odometry\0" + msgpack.packb(row))
