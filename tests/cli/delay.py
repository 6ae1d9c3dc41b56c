"""Passes standard input on, each piece so much later, without slowing it down.

usage: delay.py SECONDS
"""
import os
import queue
import sys
import threading
import time

pieces = queue.Queue()


def take():
    while True:
        piece = os.read(0, 1 << 20)
        pieces.put((time.monotonic() + float(sys.argv[1]), piece))
        if not piece:
            return


threading.Thread(target=take, daemon=True).start()
while True:
    due, piece = pieces.get()
    time.sleep(max(0, due - time.monotonic()))
    if not piece:
        break
    sys.stdout.buffer.write(piece)
    sys.stdout.buffer.flush()
