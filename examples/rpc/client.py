#!/usr/bin/python3
"""Takes a vGPU and gives it back, through one `mdevctl rpc`. Put ["ssh", HOST] before the command for another host."""
import json
import subprocess

server = subprocess.Popen(["mdevctl", "rpc"], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


class Failure(Exception):
    """`kind` is a stable word, such as "no-room". The message is for people."""

    def __init__(self, error):
        super().__init__(error["message"])
        self.kind = error.get("data", {}).get("kind")


def call(method, **params):
    print(json.dumps({"jsonrpc": "2.0", "id": 1, "method": method, "params": params}), file=server.stdin, flush=True)
    answer = json.loads(server.stdout.readline())
    if "error" in answer:
        raise Failure(answer["error"])
    return answer["result"]


def take_first_that_fits(types, owner):
    for each in types:
        try:
            return call("gpu.take", type=each, owner=owner)
        except Failure as failure:
            if failure.kind not in ("no-room", "unknown-type"):
                raise
    raise SystemExit("This host has room for none of these types.")


vgpu = take_first_that_fits(["T4-2Q", "T4-1B"], "job-7")
print([(row["name"], row["owner"]) for row in call("status", uuid=vgpu)])
call("gpu.release", owner="job-7")
