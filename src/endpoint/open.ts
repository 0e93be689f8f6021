/** Turns the ends of a plan into ports. */

import * as C from "../../ffi/constants.ts";
import { fstat, open, type Stat, stat } from "../../ffi/files.ts";
import { ftruncate, getFlags, setFlags } from "../../ffi/io.ts";
import { callFailure, Failure, Status } from "../failure.ts";
import type { End, OpenFlag, Writing } from "../plan.ts";
import { forgetCache } from "./cache.ts";
import {
  canHang,
  isStorage,
  type Kind,
  kindOf,
  type Patience,
  type Port,
  probe,
  uninterrupted,
  withDirectIo,
} from "./port.ts";

export const STDIN = 0;
export const STDOUT = 1;

const OPEN_FLAGS: Readonly<Record<OpenFlag, number>> = {
  append: C.O_APPEND,
  direct: C.O_DIRECT,
  directory: C.O_DIRECTORY,
  dsync: C.O_DSYNC,
  sync: C.O_SYNC,
  nonblock: C.O_NONBLOCK,
  noatime: C.O_NOATIME,
  nocache: 0,
  noctty: C.O_NOCTTY,
  nofollow: C.O_NOFOLLOW,
};

function bitsOf(end: End): number {
  return end.flags.reduce((bits: number, flag: OpenFlag): number => bits | OPEN_FLAGS[flag], 0);
}

/** What is at an end now, without opening it. Undefined if nothing is, which only ENOENT shows. */
export function lookAt(end: End, inherited: number): Stat | undefined {
  const found = end.path === undefined ? fstat(inherited) : stat(end.path);
  if (typeof found !== "number") return found;
  if (found === -C.ENOENT) return undefined;
  throw callFailure(end.path === undefined ? "stat" : "open", end.name, found);
}

function ready(port: Port, watch: Patience): Port {
  if (canHang(port)) watch.mayBlock();
  return port;
}

function inherit(end: End, fd: number, watch: Patience): Port {
  const port = probe(end, fd, false);
  const wanted = bitsOf(end) & ~(C.O_NOCTTY | C.O_NOFOLLOW);
  if (wanted & C.O_DIRECTORY && port.stat.type !== C.S_IFDIR) throw callFailure("flags", end.name, -C.ENOTDIR);
  const flags = wanted === 0 ? 0 : getFlags(fd);
  const result = wanted === 0 || flags < 0 ? flags : setFlags(fd, flags | (wanted & ~C.O_DIRECTORY));
  if (result < 0) throw callFailure("flags", end.name, result);
  return ready(port, watch);
}

export function openFailure(end: End, result: number): Failure {
  const failure = callFailure("open", end.name, result);
  const found = stat(end.path ?? "");
  const type = typeof found === "number" ? undefined : found.type;
  const denied = (result === -C.EACCES || result === -C.EPERM) && (type === C.S_IFBLK || type === C.S_IFCHR);
  if (!denied || process.geteuid?.() === 0) return failure;
  const advice = ["This is a device: run dj with sudo or doas."];
  return new Failure(failure.status, failure.subject, failure.message, { ...failure.detail, advice });
}

/** A port, or minus errno. */
export function tryOpen(end: End, flags: number, watch: Patience, mode?: number): Port | number {
  const fd = uninterrupted(watch, (): number => open(end.path ?? "", flags | bitsOf(end), mode));
  return fd < 0 ? fd : ready(probe(end, fd, false), watch);
}

export function mustOpen(end: End, flags: number, watch: Patience, mode?: number): Port {
  const port = tryOpen(end, flags, watch, mode);
  if (typeof port === "number") throw openFailure(end, port);
  return port;
}

/** A disk is read directly: its page cache is not that of its partitions, and may be older than the medium. */
export function openInput(end: End, watch: Patience): Port {
  const port = end.path === undefined ? inherit(end, STDIN, watch) : mustOpen(end, C.O_RDONLY, watch);
  if (port.kind !== "disk" || end.trustsCache) return port;
  const direct = withDirectIo(port);
  if (direct.alignment === 0) forgetCache(port);
  return direct;
}

/** Opens an input that has to have a size. It is looked at first, since opening a FIFO would block. */
export function openStorage(end: End, watch: Patience): Port {
  const found = lookAt(end, STDIN);
  const port = found && !isStorage(kindOf(found)) ? undefined : openInput(end, watch);
  if (port?.size === undefined) throw new Failure(Status.system, end.name, "not a block device or a regular file");
  return port;
}

function truncateAtSeek(port: Port, seek: bigint, watch: Patience): Port {
  const result = uninterrupted(watch, (): number => ftruncate(port.fd, seek));
  if (result >= 0) return probe(port, port.fd, port.created);
  if (port.stat.type === C.S_IFREG) throw callFailure("truncate", port.name, result, seek);
  return port;
}

export function openOutput(end: End, writing: Writing, watch: Patience): Port {
  if (end.path === undefined) return inherit(end, STDOUT, watch);
  const { create, seek, truncate } = writing;
  const found = lookAt(end, STDOUT);
  const exists = found !== undefined;
  // A device is opened without O_CREAT, so a card pulled out just now does not turn into a file. All else gets it:
  // only then does the kernel refuse what a stranger has laid ready in /tmp (protected_regular, protected_fifos).
  const isDevice = found?.type === C.S_IFBLK || found?.type === C.S_IFCHR;
  const creation = create === "must" ? C.O_CREAT | C.O_EXCL : create === "may" && !isDevice ? C.O_CREAT : 0;
  const flags = C.O_WRONLY | creation | (truncate === "empty" ? C.O_TRUNC : 0);
  const port = { ...mustOpen(end, flags, watch), created: !exists };
  return truncate === "start" ? truncateAtSeek(port, seek, watch) : port;
}

function unreadable(name: string, cause: string): Failure {
  return new Failure(Status.refused, name, `cannot be read back to verify: ${cause}`);
}

export function requireReadable(name: string, kind: Kind): void {
  if (!isStorage(kind)) throw unreadable(name, "not a regular file or a block device");
}

/** A second descriptor on the very file that `port` writes, reading past the page cache where that is possible. */
export function openForReadBack(port: Port, watch: Patience): Port {
  requireReadable(port.name, port.kind);
  const again = (path: string): Port | number => tryOpen({ name: port.name, path, flags: [] }, C.O_RDONLY, watch);
  let reader = again(`/proc/self/fd/${port.fd}`);
  if (reader === -C.ENOENT && port.path !== undefined) reader = again(port.path);
  if (typeof reader === "number") throw unreadable(port.name, callFailure("open", port.name, reader).message);
  return withDirectIo(reader);
}
