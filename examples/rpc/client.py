#!/usr/bin/python3
"""Takes a vGPU and gives it back, through one `mdevctl rpc`. Put ["ssh", HOST] before the command for another host."""
import json
import subprocess

server = subprocess.Popen(["mdevctl", "rpc"], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def call(method, **params):
    print(json.dumps({"jsonrpc": "2.0", "id": 1, "method": method, "params": params}), file=server.stdin, flush=True)
    answer = json.loads(server.stdout.readline())
    if "error" in answer:
        raise RuntimeError(answer["error"]["message"])
    return answer["result"]


vgpu = call("gpu.take", type="T4-2Q", owner="job-7")
print([(row["name"], row["owner"]) for row in call("status", uuid=vgpu)])
call("gpu.release", owner="job-7")
