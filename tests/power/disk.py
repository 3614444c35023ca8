"""A disk that loses, tears and reorders what was not flushed. It replays what `strace` has recorded."""

import os
import re
import shutil
from pathlib import Path

SECTOR = 512
CALLS = (
    "openat,lseek,write,writev,pwrite64,ftruncate,copy_file_range,fsync,fdatasync,/^(rename|link|unlink|mkdir|rmdir)"
)
STRACE = ["strace", "-fqqyz", "-xx", "-ttt", "-s", "99999999", "--seccomp-bpf", "-e", "signal=none", "-e", CALLS]
LINE = re.compile(r"\d+ +([\d.]+) (\w+)\((.*)\) += (\d+)")
TEXT = re.compile(r'(?:(\w+)<|")((?:\\x..)*)[>"]')


class File:
    def __init__(self, flushed=b""):
        # Each unflushed change is an offset with its bytes, or a length with None.
        self.flushed, self.changes = flushed, []

    def content(self, keeps):
        content = bytearray(self.flushed)
        for at, data in self.changes:
            if data is None:
                content = content[:at].ljust(at, b"\0") if keeps() else content
                continue
            for sector in range(at - at % SECTOR, at + len(data), SECTOR):
                first, end = max(at, sector), min(at + len(data), sector + SECTOR)
                if keeps():
                    content.extend(bytes(max(0, end - len(content))))
                    content[first:end] = data[first - at : end - at]
        return bytes(content)


class Folder:
    def __init__(self, path=None):
        entries = path.iterdir() if path else []
        # Each unflushed change maps some names to their new files or to None, and is atomic.
        self.flushed = {it.name: Folder(it) if it.is_dir() else File(it.read_bytes()) for it in entries}
        self.changes = []

    def content(self, keeps):
        entries = dict(self.flushed)
        # A journal keeps the order of one folder's changes.
        for change in self.changes:
            if not keeps():
                break
            entries.update(change)
        return {name: it for name, it in entries.items() if it}


def always():
    return True


def image(node, keeps=always):
    """What a power cut leaves, as nested dictionaries. `keeps` is asked about each unflushed piece."""
    content = node.content(keeps)
    return content if isinstance(node, File) else {name: image(it, keeps) for name, it in content.items()}


def write_image(content, path):
    shutil.rmtree(path, ignore_errors=True)
    path.mkdir()
    for name, it in content.items():
        if isinstance(it, dict):
            write_image(it, path / name)
        else:
            (path / name).touch(0o600)
            (path / name).write_bytes(it)


class Disk:
    """One folder, which is taken to be flushed at first."""

    def __init__(self, path):
        self.path, self.root, self.offsets = path, Folder(path), {}

    def find(self, path):
        node = self.root if path.is_relative_to(self.path) else None
        for name in path.relative_to(self.path).parts if node else []:
            node = node and node.content(always).get(name)
        return node

    def name(self, *changes):
        for parent in {path.parent for path, _ in changes}:
            if folder := self.find(parent):
                folder.changes.append({path.name: it for path, it in changes if path.parent == parent})

    def write(self, file, descriptor, data):
        file.changes.append((self.offsets[descriptor], data))
        self.offsets[descriptor] += len(data)

    def replay(self, trace):
        """Yields the time and the name of each call that changes the folder, before it takes effect."""
        for line in trace.read_text().splitlines():
            time, call, arguments, result = LINE.match(line).groups()
            texts = [(fd, bytes.fromhex(text.replace("\\x", ""))) for fd, text in TEXT.findall(arguments)]
            is_by_name = call.startswith(("open", "rename", "link", "unlink", "mkdir", "rmdir"))
            paths, base = [], Path()
            for fd, text in texts:
                if fd:
                    base = Path(os.fsdecode(text))
                if bool(fd) != is_by_name:
                    paths.append(Path(os.path.normpath(base if fd else base / os.fsdecode(text))))
            if not any(path.is_relative_to(self.path) for path in paths):
                continue
            if call != "lseek" and (call != "openat" or re.search("O_CREAT|O_TRUNC", arguments)):
                yield float(time), f"{call} {paths[-1].name}"
            self.apply(call, paths, texts, arguments, int(result))

    def apply(self, call, paths, texts, arguments, result):
        path, node, descriptor, last = paths[0], self.find(paths[0]), texts[0][0], arguments.rpartition(" ")[2]
        data = b"".join(text for _, text in texts[1:])[:result]
        if call == "openat":
            self.offsets[str(result)] = 0
            if not node:
                self.name((path, File()))
            elif "O_TRUNC" in arguments:
                node.changes.append((0, None))
        elif call.startswith("mkdir"):
            self.name((path, Folder()))
        elif call.startswith(("unlink", "rmdir")):
            self.name((path, None))
        elif call.startswith("rename"):
            self.name((path, None), (paths[1], node))
        elif call.startswith("link"):
            self.name((paths[1], node))
        elif not node:
            return
        elif call == "lseek":
            self.offsets[descriptor] = result
        elif call in ("write", "writev"):
            self.write(node, descriptor, data)
        elif call == "copy_file_range":
            at = self.offsets[descriptor]
            self.offsets[descriptor] += result
            self.write(self.find(paths[1]), texts[1][0], node.content(always)[at : at + result])
        elif call == "pwrite64":
            node.changes.append((int(last), data))
        elif call == "ftruncate":
            node.changes.append((int(last), None))
        else:
            node.flushed, node.changes = node.content(always), []
