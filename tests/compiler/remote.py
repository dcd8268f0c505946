"""A library for another system that stands in for a loaded one. An emulator runs it on a copy of the memory."""

import ctypes
import gc
import struct
import subprocess
from contextlib import suppress
from functools import partial

import torch

LINE = 64


def _storages(addresses):
    """The start and size of each tensor's storage that holds one of the addresses."""
    found = set()
    for each in gc.get_objects():
        if type(each) in (torch.Tensor, torch.nn.Parameter):
            with suppress(RuntimeError, NotImplementedError):  # Not every tensor has a storage.
                found.add((each.untyped_storage().data_ptr(), each.untyped_storage().nbytes()))
    return [
        max((pair for pair in found if 0 <= address - pair[0] < pair[1]), key=lambda pair: pair[1])
        if address
        else (0, 0)
        for address in addresses
    ]


class Arena:
    """All that a table of addresses points to, laid end to end with the alignment that it had."""

    def __init__(self, table):
        self.table, addresses = table, [address or 0 for address in table]
        homes = _storages(addresses)
        self.places, self.size = {}, LINE
        for start, size in dict.fromkeys(homes):
            self.places[start, size] = self.size + (start - self.size) % LINE
            self.size = self.places[start, size] + size + LINE
        self.offsets = [self.places[home] + at - home[0] for at, home in zip(addresses, homes, strict=True)]

    def read(self):
        content = bytearray(self.size)
        for (start, size), place in self.places.items():
            content[place : place + size] = ctypes.string_at(start, size)
        return content

    def write(self, content):
        for (start, size), place in self.places.items():
            ctypes.memmove(start, content[place : place + size], size)


class RemoteLibrary:
    def __init__(self, command):
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self._arenas = {}
        self.calls = 0

    def close(self):
        self._process.communicate()

    def __getattr__(self, name):
        return partial(self._call, name)

    def _call(self, name, table, callback):
        self.calls += 1
        if id(table) not in self._arenas:
            self._arenas[id(table)] = Arena(table)
        arena = self._arenas[id(table)]
        head = struct.pack(f"<64s{2 + len(table)}q", name.encode(), arena.size, len(table), *arena.offsets)
        message = head + arena.read()
        while True:
            self._process.stdin.write(message)
            self._process.stdin.flush()
            reply = self._process.stdout.read(8 + arena.size)
            assert len(reply) == 8 + arena.size, f"{name} crashed"
            arena.write(reply[8:])
            if (which := struct.unpack("<q", reply[:8])[0]) < 0:
                return
            result = callback(which) or 0
            message = arena.read() + struct.pack("<q", result)
